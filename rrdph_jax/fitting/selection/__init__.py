"""The search behind `select_model`."""
