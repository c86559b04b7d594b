"""A fit against its data: residuals, curves and scores."""
