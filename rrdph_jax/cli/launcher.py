"""The entry point of the `rrdph` command."""

import os


def main() -> None:
    """Run the command line, without importing JAX until a command needs it."""
    # With the variable set, the package has no need to import JAX to turn on float64.
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    from rrdph_jax.cli.app import main as run

    run()
