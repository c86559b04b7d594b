"""`python -m rrdph_jax` is the `rrdph` command."""

from rrdph_jax.cli.app import main

if __name__ == "__main__":
    main()
