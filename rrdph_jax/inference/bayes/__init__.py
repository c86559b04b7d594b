"""Priors, the NumPyro model and NUTS."""
