import jax
import numpy as np
import pytest

import rrdph_jax as rr
from rrdph_jax.distributions.sampling import key_from_seed


def bits(key):
    return tuple(jax.random.key_data(key).tolist())


def test_large_seeds_give_distinct_keys():
    seeds = [high + low for high in (0, 2**63, 2**64, 2**96, 2**128, 2**200) for low in (0, 5)]
    assert len({bits(key_from_seed(seed)) for seed in seeds}) == len(seeds)
    assert bits(key_from_seed(np.uint64(2**63 + 5))) == bits(key_from_seed(2**63 + 5))


@pytest.mark.parametrize("seed", [-1, 1.5, "3", None])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(rr.ParameterError, match="seed"):
        key_from_seed(seed)
