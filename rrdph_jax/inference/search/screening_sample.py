"""The rows on which a search screens its starts."""

import dataclasses

import numpy as np

from rrdph_jax.fast import ladder_seconds
from rrdph_jax.inference.likelihood import outcome_rows
from rrdph_jax.laws import Recursion
from rrdph_jax.models import Setup

# With more distinct chains than this, starts are screened on a sample of the rows.
_SAMPLE = 400
# On a ladder, they are once a pass for each start takes so long by the cost model.
_SECONDS_WORTH_SAMPLING = 0.2
# With histories, they are beyond so many readings. Under frailty each counts for half a life.
_READINGS_WORTH_SAMPLING = 100_000


def _is_worth_sampling(setup: Setup, size: int, n_starts: int) -> bool:
    """A sample needs a program of its own, so it must save more than compiling that takes."""
    layout = setup.family.layout
    if len(setup.data) < 2 * size:
        return False
    if setup.data.has_histories:
        has_frailty = any(part.law.has_frailty for part in layout.parts)
        cells = np.asarray(setup.data.time) * setup.data.runs.counts * has_frailty
        return len(setup.chain) + cells.sum() / 2 > _READINGS_WORTH_SAMPLING
    if layout.recursion is not Recursion.LADDER:
        return bool(setup.chain.max() >= size)
    rows = outcome_rows(setup).distinct()[0]
    seconds = ladder_seconds(layout, rows.time, setup.link.transition_groups()[rows.chain])
    return n_starts * seconds > _SECONDS_WORTH_SAMPLING


def screening_sample(setup: Setup, n_starts: int, seed: int) -> Setup:
    """Few enough rows to screen starts quickly; the same setup if it is quick anyway."""
    size, data = max(_SAMPLE, 30 * setup.basis.shape[1]), setup.data
    if not _is_worth_sampling(setup, size, n_starts):
        return setup
    rows = np.random.default_rng(seed).choice(len(data), size, p=data.weights / data.n_obs)
    sample = Setup.of(setup.family, data.take(rows).with_weights(np.ones(size)), setup.held)
    # In the same coordinates, what a run has learnt of the curvature serves on all the rows.
    return dataclasses.replace(sample, basis=setup.basis, penalty=setup.penalty)
