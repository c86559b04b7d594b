"""The entry points that fit and compare models."""
