"""The likelihood and the methods that fit it."""
