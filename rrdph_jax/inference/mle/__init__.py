"""Maximum likelihood: EM, L-BFGS, starts and uncertainty."""
