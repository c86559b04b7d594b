"""`python -m rrdph_jax` is the `rrdph` command."""

from rrdph_jax.cli import main

if __name__ == "__main__":
    main()
