"""Residuals and findings, from a fitted model that is plain data."""
