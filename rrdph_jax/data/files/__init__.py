"""Files and frames to tables."""
