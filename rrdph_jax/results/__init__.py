"""`Fit`, `Posterior` and `Batch`, and their storage."""
