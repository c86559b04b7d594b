"""From parameters to chains."""
