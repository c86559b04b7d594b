"""Forecasts and the hidden path, from a fitted model that is plain data."""
