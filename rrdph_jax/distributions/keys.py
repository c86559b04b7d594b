"""JAX keys from the seeds that NumPy takes."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from rrdph_jax.arguments import checked_count

_WORD = 2**32


def key_from_seed(seed: int) -> PRNGKeyArray:
    """The key of any non-negative integer. It is `jax.random.key(seed)` where that fits.

    A larger seed, such as the entropy of a NumPy `SeedSequence`, is hashed whole.
    """
    rest = checked_count(seed, "seed")
    if rest < 2**64:
        # JAX reads a Python integer as signed, which would halve the range.
        return jax.random.key(np.uint64(rest))
    key = jax.random.key(0)
    while rest:
        rest, word = divmod(rest, _WORD)
        key = jax.random.fold_in(key, word)
    return key
