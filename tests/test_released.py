"""Draws, values, gradients and predictions stay those of the last release."""

import json

import jax
import numpy as np
import pytest

from tests.references import FOLDER
from tests.released import CASES, answers

RELEASED = json.loads((FOLDER / "released.json").read_text())


def jax_draws_as_it_did():
    """JAX 0.12 draws other Poisson numbers from a key than 0.10, which made the reference."""
    rates = np.array([3.0, 40, 130, 130, 500])
    return jax.random.poisson(jax.random.key(0), rates).tolist() == [0, 37, 115, 141, 478]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_answers_are_the_released_ones(case):
    found = answers(case)
    assert list(found) == list(RELEASED[case])
    if case in ("poisson", "negative_binomial") and not jax_draws_as_it_did():
        del found["sample"], found["sample_path"]
    for name, values in found.items():
        expected = np.array(RELEASED[case][name], float)
        # A search stops at its tolerance. A real quantile is good to 0.2% of its tail.
        is_rough = name.startswith("fitted") or (case, name) == ("gamma", "quantiles")
        rtol, atol = (1e-3, 1e-3) if is_rough else (1e-8, 1e-10)
        np.testing.assert_allclose(values.ravel(), expected, rtol, atol, err_msg=name)
