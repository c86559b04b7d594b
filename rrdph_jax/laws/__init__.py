"""Reward laws. All that is particular to a law is in its file."""
