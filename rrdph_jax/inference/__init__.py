"""The methods that fit a likelihood."""
