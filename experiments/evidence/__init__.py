"""Checks of the methods on simulated and real data."""
