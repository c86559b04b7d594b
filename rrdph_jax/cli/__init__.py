"""The `rrdph` command: flags in, text out."""
