"""A model's log-likelihood on a data set, planned once and placed on its devices."""
