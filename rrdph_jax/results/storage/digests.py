"""What a result knows of its rows without holding them.

The *fingerprint* is a digest of the outcomes: likelihoods compare only where it is equal. The
*sketch* is a few mixtures of each formula's columns. Both are the same for any order of the rows,
and for weight 2 as for two rows.
"""

import contextlib
import dataclasses
import hashlib
from typing import Any

import numpy as np
import scipy.sparse

from rrdph_jax.analysis import FitRecord, FittedModel, PosteriorRecord, read_again, rows_of
from rrdph_jax.data import Observations
from rrdph_jax.inference import checked_rows, outcome_rows, plan_problems, rewards_count
from rrdph_jax.models import EFFECTS, IEMFamily, Setup, Span, outcome_mixer, usable_rows
from rrdph_jax.support import DataError, in_float64, label


def fingerprint(setup: Setup) -> str:
    """A digest of the distinct outcomes, and of each one's total weight."""
    outcomes = _outcomes(setup)
    weights = _weights(setup)
    rank = label(*outcomes.T)
    _, first_rows = np.unique(rank, return_index=True)
    totals = np.bincount(rank, weights).astype("<f4")
    return hashlib.sha256(outcomes[first_rows].tobytes() + totals.tobytes()).hexdigest()[:16]


def sketch(result: FittedModel) -> dict[str, Span] | None:
    """The span of each formula. A free-form fit has none, and a file need not hold one."""
    if result.data is None or not isinstance(result.family, IEMFamily):
        return result.saved_sketch
    return _sketch(Setup.of(result.family, result.data, result.held), result.theta)


def row_spans(setup: Setup, theta: np.ndarray, mixer: scipy.sparse.sparray) -> dict[str, Span]:
    """The span of each of an IEM's formulas, over the readings whose weight is above 0."""
    family = setup.family
    assert isinstance(family, IEMFamily)
    data, frame = setup.data.stretches, family.at_last_visits(setup.data)
    counted = data.weights > 0
    shares = data.weights[counted] / data.n_obs
    held = family.unflatten(setup.held)
    estimates = family.unflatten(theta)
    spans = {}
    for block in family.formula_blocks:
        design = family.matrix(block, frame)
        # More columns, each with its fixed value or NaN, and its estimate.
        more = []
        if family.offsets(block):
            more.append((family.offset(block, frame), 1.0, 1.0))
        if block.startswith(EFFECTS) and all(
            np.isnan(held[x]).all() for x in _scaled(family, block)
        ):
            # The rewards then serve as this formula's intercept.
            more.append((np.ones(len(design)), np.nan, 0.0))
        spans[block] = Span.of(
            np.column_stack([design, *(column for column, _, _ in more)])[counted],
            shares,
            np.append(held.get(block, []), [value for _, value, _ in more]),
            np.append(estimates.get(block, []), [estimate for _, _, estimate in more]),
            mixer,
        )
    return spans


def _scaled(family: IEMFamily, effects: str) -> list[str]:
    """The blocks that a block of reward effects multiplies."""
    ending = effects.removeprefix(EFFECTS)
    _, *shared = family.parts[ending].layout.law.estimated
    return [name + ending for name in ("reward", *(x.name for x in shared if x.scales))]


@in_float64
def own_setup(result: FitRecord | PosteriorRecord, data: Any = None) -> Setup:
    """A fit's or a posterior's model, bound to the rows it was made from, which `data` must be."""
    if data is None and result.data is None:
        raise DataError("A loaded fit does not hold its rows: pass them as data.")
    rows = _rows(result, result.data if data is None else data)
    setup = Setup.of(result.family, rows, result.held, getattr(result, "penalty", None))
    if fingerprint(setup) != result.fingerprint:
        raise DataError("These are not the outcomes that the model was fitted on.")
    if data is not None and result.family.variables and _has_other_covariates(result, setup):
        raise DataError(
            "These are the outcomes that the model was fitted on, but not the covariates: the "
            f"values of {', '.join(result.family.variables)} must be as they were in each row."
        )
    return setup


def _rows(result: FittedModel, data: Any) -> Observations:
    """The usable rows. A table is read as the result's own was, or else by the default names."""
    if isinstance(data, Observations):
        return usable_rows(result.family, data)
    try:
        return rows_of(result, read_again(result, data))
    except DataError:
        with contextlib.suppress(DataError):
            return usable_rows(result.family, data)
        raise


def _has_other_covariates(result: FitRecord | PosteriorRecord, setup: Setup) -> bool:
    own = sketch(result)
    if own is not None and len(own["inertia"].fitted):
        given = _sketch(setup, result.theta)
        return any(own[block].differs_from(given[block]) for block in own)
    # Without a sketch only the likelihood can tell, and that needs compiling.
    problems = plan_problems([setup])
    values = result.family.values(result.theta, result.held)
    log_probs = checked_rows(values, problems.one(), problems.places[0])
    value = np.where(setup.data.weights > 0, log_probs, 0) @ setup.data.weights
    return not np.isclose(value, result.log_likelihood, rtol=1e-8, atol=1e-3)


def _sketch(setup: Setup, theta: np.ndarray) -> dict[str, Span]:
    return row_spans(setup, theta, outcome_mixer(label(*_outcomes(setup).T), _weights(setup)))


def _weights(setup: Setup) -> np.ndarray:
    weights = setup.data.stretches.weights
    return weights[weights > 0]


def _outcomes(setup: Setup) -> np.ndarray:
    """All that the likelihood sees of the outcome of each reading whose weight is above 0."""
    data = setup.data
    if not data.has_histories:
        return _of_rows(setup)[data.weights > 0]
    runs, own = data.runs, _of_rows(dataclasses.replace(setup, data=data.stretches))
    own = np.column_stack([own, runs.place])
    # A sum that wraps around ties each reading to the others of its subject.
    of_subject = np.column_stack([_of_rows(setup), runs.sum(_mixed(own))])
    return np.hstack([own, of_subject[runs.owner]]).astype("<i8")[data.stretches.weights > 0]


def _mixed(rows: np.ndarray) -> np.ndarray:
    """An integer for each row that depends on all its entries. Saved files rest on this rule."""
    mixed = np.zeros(len(rows), np.int64)
    for column in rows.T:
        mixed = (mixed ^ column) * 6364136223846793005 + 1
        mixed ^= mixed >> 29
    return mixed


def _of_rows(setup: Setup) -> np.ndarray:
    data = setup.data
    if data.time is None:
        columns = [np.asarray(data.totals)]
    else:
        rows = outcome_rows(setup)
        # A real total is told by its bits.
        totals = [
            y.view(np.int64) if y.dtype.kind == "f" else y for y in map(np.array, rows.totals)
        ]
        order = np.argsort(setup.family.drawn_names)
        columns = [rows.time, np.array(totals)[order].T, rows.event, rewards_count(setup)[:, order]]
        if data.exit is not None:
            columns.append(data.exit)
        if (window := data.window).binds[data.weights > 0].any():
            columns += [window.entry, window.steps_left(-1)]
    return np.column_stack(columns).astype("<i8")
