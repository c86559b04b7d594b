"""Draws, values, gradients and predictions stay those of the last release."""

import json

import numpy as np
import pytest

from tests.references import FOLDER
from tests.released import CASES, answers

RELEASED = json.loads((FOLDER / "released.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_answers_are_the_released_ones(case):
    found = answers(case)
    assert list(found) == list(RELEASED[case])
    for name, values in found.items():
        expected = np.array(RELEASED[case][name], float)
        # A search stops at its tolerance. A real quantile is good to 0.2% of its tail.
        is_rough = name.startswith("fitted") or (case, name) == ("gamma", "quantiles")
        rtol, atol = (1e-3, 1e-3) if is_rough else (1e-8, 1e-10)
        np.testing.assert_allclose(values.ravel(), expected, rtol, atol, err_msg=name)
