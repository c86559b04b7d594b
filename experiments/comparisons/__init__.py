"""Held-out scores beside those of other methods."""
