"""JAX's threads do not survive a fork."""

import os

from rrdph_jax.errors import RRDPHError

_first_process: list[int] = []


def refuse_forked_worker() -> None:
    """Raise in a fork of a process that has computed, where JAX would hang."""
    if not _first_process:
        _first_process.append(os.getpid())
    if _first_process[0] != os.getpid():
        raise RRDPHError(
            "This worker was forked from a process that had already used JAX, whose threads do not "
            "survive a fork. Start workers with multiprocessing.get_context('spawn'), or pass all "
            "the data sets to fit_many, which uses every core."
        )
