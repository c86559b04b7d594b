"""A fit or a posterior as an object of a saved file.

Each `..._json` function gives one object, and the `read_...` function below it is its inverse.
`saved_values.Section` checks the type and the shape of all that is read.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis import FitRecord, FittedModel, Rival
from rrdph_jax.data import SCHEMES, Calendar
from rrdph_jax.inference import ESTIMATORS, EXPLANATIONS, Uncertainty, Walk
from rrdph_jax.models import Family, FreeFamily, IEMFamily, Span
from rrdph_jax.results.storage.digests import sketch
from rrdph_jax.results.storage.saved_models import family_json, read_family
from rrdph_jax.results.storage.saved_values import Section, matrix_json
from rrdph_jax.support import ParameterError

# The entries that are saved as they are, with their types.
_FIT_FACTS = {
    "log_likelihood": float,
    "method": str,
    "converged": bool,
    "status": str,
    "n_iter": int,
    "n_evals": int,
    "fingerprint": str,
}
_OPTIMA_FACTS = {
    "log_likelihood": float,
    "starts": int,
    "gap": float,
    "converged": bool,
    "polished": bool,
}
_DECLINABLE = {"event", "weights", "subject", "cumulative"}
_POSTERIOR_FACTS = {"log_likelihood": float, "fingerprint": str}
_PER_DRAW = {"diverging": bool, "n_steps": int, "energy": float}


def estimate_json(estimate: FittedModel, misfits: list[str]) -> dict[str, Any]:
    """A fit or a posterior."""
    if not np.isfinite(estimate.theta).all():
        raise ParameterError("This fit failed, so it has no estimates to save.")
    kind = "fit" if isinstance(estimate, FitRecord) else "posterior"
    entries = {
        "kind": kind,
        "params": {
            block: dict(zip(estimate.family.terms[block], values.ravel(), strict=True))
            for block, values in estimate.params.items()
        },
        "model": family_json(estimate.family),
        "n_obs": estimate.n_obs,
        "reward_unit": estimate.reward_unit,
        "columns": estimate.columns,
        "theta": estimate.theta,
        "held": estimate.held,
        kind: _fit_json(estimate) if isinstance(estimate, FitRecord) else _posterior_json(estimate),
    }
    if estimate.cumulative:
        entries["cumulative"] = True
    entries["declined"] = list(estimate.declined)
    if estimate.decimal_comma is not None:
        entries["decimal_comma"] = estimate.decimal_comma
    if estimate.calendar is not None:
        entries["calendar"] = vars(estimate.calendar) | {"remark": ""}
    if estimate.longest_time is not None:
        entries["longest_time"] = estimate.longest_time
    if (spans := sketch(estimate)) is not None:
        entries["sketch"] = {block: _span_json(span) for block, span in spans.items()}
    return entries | {"misfits": misfits}


def read_estimate(saved: Section, classes: Mapping[str, type]) -> FittedModel:
    """`classes` has the class to make for each kind that is allowed."""
    kind = saved.choice("kind", classes)
    if "declined" in saved and not set(saved.texts("declined")) <= _DECLINABLE:
        saved.refuse("declined", "should list options of read_observations")
    family = read_family(saved.section("model"))
    size = family.start.size if isinstance(family, FreeFamily) else len(family.labels)
    n_obs = saved.positive("n_obs")
    common: dict[str, Any] = {
        "family": family,
        "held": saved.array("held", len(family.labels), finite=False),
        "theta": saved.array("theta", size),
        "n_obs": int(n_obs) if n_obs.is_integer() else n_obs,
        "reward_unit": _read_unit(saved, family),
        "columns": _read_columns(saved.section("columns")),
        "data": None,
        "cumulative": "cumulative" in saved and saved.get("cumulative", bool),
        # Before version 4, a fit took its readings for what they were without a question.
        "declined": tuple(saved.texts("declined")) if "declined" in saved else ("cumulative",),
        "decimal_comma": saved.get("decimal_comma", str) if "decimal_comma" in saved else None,
        "calendar": _read_calendar(saved.section("calendar")) if "calendar" in saved else None,
        "saved_misfits": tuple(saved.texts("misfits")) if "misfits" in saved else (),
        "saved_sketch": _read_sketch(saved, family),
        "saved_longest_time": saved.get("longest_time", int) if "longest_time" in saved else None,
    }
    read_own = _read_fit if kind == "fit" else _read_posterior
    estimate = read_own(saved.section(kind), common, classes[kind])
    _check_params(saved.section("params"), estimate)
    return estimate


def _read_calendar(saved: Section) -> Calendar:
    try:
        return Calendar(**{name: saved.raw(name) for name in Calendar.__annotations__})
    except (TypeError, ParameterError):
        saved.refuse("step", "and the entries beside it are no calendar")


def _read_unit(saved: Section, family: Family) -> float | dict[str, float]:
    if not family.reward_names:
        return saved.positive("reward_unit")
    return {name: saved.section("reward_unit").positive(name) for name in family.reward_names}


def _span_json(span: Span) -> dict[str, Any]:
    # Flat, so that a matrix with no rows or no columns keeps its shape.
    return span._asdict() | {"directions": span.directions.T.ravel()}


def _read_sketch(saved: Section, family: Family) -> dict[str, Span] | None:
    if "sketch" not in saved or not isinstance(family, IEMFamily):
        return None
    spans = saved.section("sketch")
    return {block: _read_span(spans.section(block)) for block in family.formula_blocks}


def _read_span(saved: Section) -> Span:
    offset = saved.array("offset", None)
    entries = saved.array("directions", None)
    n_directions = len(entries) // max(len(offset), 1)
    if len(entries) != n_directions * len(offset):
        saved.refuse("directions", f"should hold columns of {len(offset)} numbers")
    return Span(
        directions=entries.reshape(n_directions, len(offset)).T,
        offset=offset,
        offset_length=saved.get("offset_length", float),
        fitted=saved.array("fitted", len(offset)),
        error=saved.get("error", float),
    )


def _read_columns(saved: Section) -> dict[str, Any]:
    columns = {role: saved.raw(role) for role in ("time", "reward", "event", "weights")}
    columns |= {role: saved.raw(role) for role in (*SCHEMES, "subject") if role in saved}
    for role, given in columns.items():
        names = given if role == "reward" and isinstance(given, list) else [given]
        if not all(isinstance(name, str | int | float | None) for name in names):
            saved.refuse(role, "should be the name of a column")
    return columns


def _check_params(saved: Section, estimate: FittedModel) -> None:
    """The named values are for people to read, and must say what theta says."""
    for block, values in estimate.params.items():
        named = saved.section(block)
        for term, value in zip(estimate.family.terms[block], values.ravel(), strict=True):
            # Another machine's exponential may differ in the last bits.
            if not np.isclose(named.get(term, float), value, rtol=1e-9, atol=1e-12):
                named.refuse(term, "does not agree with 'theta'")


def _fit_json(fit: FitRecord) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in _FIT_FACTS} | {
        "n_params": fit.n_params,
        "seconds": fit.seconds,
        **({"penalty": fit.penalty} if fit.penalty else {}),
        "candidates": [
            _rival_json(x) | {"model": family_json(x.fit.family)} for x in fit.candidates
        ],
        "other_optima": list(map(_rival_json, fit.other_optima)),
        **({"not_tried": list(fit.not_tried)} if fit.not_tried else {}),
        "optima": {name: column.to_numpy() for name, column in fit.optima.items()},
        "trace": fit.trace,
        **_doubt_json(fit),
    }


def _read_fit(saved: Section, common: dict[str, Any], fit_type: type) -> FittedModel:
    fit = fit_type(
        **common,
        **{name: saved.get(name, kind) for name, kind in _FIT_FACTS.items()},
        n_params=saved.get("n_params", float if common["family"].groups else int),
        seconds=saved.get("seconds", float) if "seconds" in saved else np.nan,
        trace=saved.array("trace", None, finite=False),
        optima=_read_optima(saved.section("optima"), common["family"]),
        structure=None,
        information=None,
        penalty=saved.positive("penalty") if "penalty" in saved else None,
        not_tried=tuple(saved.texts("not_tried")) if "not_tried" in saved else (),
    )
    _read_doubt(saved, fit)
    fit.candidates = tuple(_read_rival(x, fit) for x in saved.sections("candidates"))
    if "other_optima" in saved:
        fit.other_optima = tuple(_read_rival(x, fit) for x in saved.sections("other_optima"))
    return fit


def _doubt_json(fit: FitRecord) -> dict[str, Any]:
    """What intervals are made of."""
    return {
        "basis": matrix_json(fit.structure.basis),
        "information": fit.information(),
        "structure": _uncertainty_json(fit.structure),
        "uncertainty": _uncertainty_json(fit.uncertainty),
        **({} if fit.walks is None else {"walks": [walk._asdict() for walk in fit.walks]}),
    }


def _read_doubt(saved: Section, fit: FitRecord) -> None:
    basis = saved.matrix("basis", len(fit.theta))
    n_effects = sum(len(fit.family.terms[term.name]) for term in fit.family.groups)
    size = basis.shape[1] - n_effects
    information = saved.array("information", size, size, finite=False)
    fit.information = functools.partial(np.asarray, information)
    fit.structure = _read_uncertainty(saved.section("structure"), basis)
    # Eigenvectors differ between machines, so draws would too if this were computed again.
    fit.uncertainty = _read_uncertainty(saved.section("uncertainty"), basis)
    if "walks" in saved:
        fit.walks = tuple(_read_walk(x, len(fit.theta)) for x in saved.sections("walks"))


def _read_walk(saved: Section, size: int) -> Walk:
    thetas = saved.array("thetas", None, size)
    return Walk(thetas, saved.array("drops", len(thetas)))


def _rival_json(rival: Rival) -> dict[str, Any]:
    assert isinstance(rival.fit, FitRecord)
    return {"theta": rival.fit.theta, "gap": rival.gap, **_doubt_json(rival.fit)}


def _read_rival(saved: Section, fit: FitRecord) -> Rival:
    """It has the fit's model unless it names its own. Before version 4 it had no uncertainty."""
    family, held, size = fit.family, fit.held, len(fit.theta)
    if "model" in saved:
        saved.section("model").choice("type", ["IEM"])
        family = read_family(saved.section("model"))
        held, size = family.held(None), len(family.labels)
    rival = fit.bare(saved.array("theta", size), family=family, held=held)
    if "basis" in saved:
        _read_doubt(saved, rival)
    return Rival(rival, saved.get("gap", float))


def _read_optima(saved: Section, family: Family) -> pd.DataFrame:
    size = len(saved.get("log_likelihood", list))
    kinds = _OPTIMA_FACTS | dict.fromkeys(family.names, float)
    return pd.DataFrame(
        {name: saved.array(name, size, kind=kind, finite=False) for name, kind in kinds.items()}
    )


def _uncertainty_json(known: Uncertainty) -> dict[str, Any]:
    # The first reason that applies is the one given, and an object's keys have no order.
    unsound = {reason: matrix_json(directions) for reason, directions in known.unsound.items()}
    return {"root": matrix_json(known.root), "reasons": list(unsound), "unsound": unsound}


def _read_uncertainty(saved: Section, basis: np.ndarray) -> Uncertainty:
    reasons = saved.texts("reasons")
    size = basis.shape[1]
    if not reasons or not set(reasons) <= set(EXPLANATIONS):
        saved.refuse("reasons", "should list reasons for a missing standard error")
    unsound = {reason: saved.section("unsound").matrix(reason, size) for reason in reasons}
    return Uncertainty(basis, saved.matrix("root", size), unsound)


def _posterior_json(posterior: FittedModel) -> dict[str, Any]:
    names = *_POSTERIOR_FACTS, "priors", "cautions", "estimator", *_PER_DRAW, "draws"
    modes = {name: getattr(posterior, name) for name in ("peaks", "peak_heights", "mode_of_draw")}
    return {name: getattr(posterior, name) for name in names} | {"modes": modes}


def _read_modes(saved: Section, draws: np.ndarray, theta: np.ndarray) -> dict[str, np.ndarray]:
    """A file that lists none is of one mode, whose mean stands in for its peak."""
    of_draw, peaks, heights = np.zeros(draws.shape[:2], int), theta[None], np.array([np.nan])
    if "modes" in saved:
        own = saved.section("modes")
        peaks = own.array("peaks", None, len(theta))
        heights = own.array("peak_heights", len(peaks), finite=False)
        of_draw = own.array("mode_of_draw", *draws.shape[:2], kind=int)
        if not np.isin(of_draw, range(len(peaks))).all():
            own.refuse("mode_of_draw", "should hold places among the 'peaks'")
    return {"peaks": peaks, "peak_heights": heights, "mode_of_draw": of_draw}


def _read_posterior(saved: Section, common: dict[str, Any], posterior_type: type) -> FittedModel:
    if isinstance(common["family"], FreeFamily):
        saved.refuse("draws", "should belong to an IEM")
    draws = saved.array("draws", None, None, len(common["theta"]))
    priors = saved.section("priors")
    per_draw = {
        name: saved.array(name, *draws.shape[:2], kind=kind, finite=False)
        for name, kind in _PER_DRAW.items()
    }
    estimator = saved.choice("estimator", ESTIMATORS) if "estimator" in saved else "numpyro"
    return posterior_type(
        **common,
        **per_draw,
        **_read_modes(saved, draws, common["theta"]),
        **{name: saved.get(name, kind) for name, kind in _POSTERIOR_FACTS.items()},
        draws=draws,
        priors={name: priors.get(name, str) for name in priors.entries},
        cautions=saved.texts("cautions"),
        estimator=estimator,
    )
