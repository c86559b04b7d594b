"""Results show as tables in a notebook, and no text of a user's becomes markup."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import rrdph_jax as rr
from rrdph_jax.results.text.wording import number
from tests.support.examples import SMALL_MODEL, small_table

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def fit():
    table = small_table()
    table["x"] = np.where(table["x"], MARKUP, "0 plain")
    model = dataclasses.replace(SMALL_MODEL, inertia=f"I(x == '{MARKUP}')", escalation="C(x)")
    return rr.fit(model, rr.read_observations(table, event="event"), starts=1)


def test_a_fit_and_a_batch(fit):
    for page in (fit._repr_html_(), rr.Batch([fit], [MARKUP])._repr_html_()):
        assert "<img" not in page
        assert "&lt;img src=x" in page
        assert f"<td>{number(fit.params['inertia'][1])}</td>" in page


def test_a_posterior():
    posterior = rr.load(Path(__file__).parents[1] / "saved" / "posterior-v1.json")
    assert f"<td>{number(posterior.theta[0])}</td>" in posterior._repr_html_()
    assert "r_hat" in posterior._repr_html_()
