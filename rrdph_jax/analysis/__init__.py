"""What follows from a fitted model: forecasts, the hidden path and residuals."""
