"""A fit or a posterior, to and from the entries of a saved file."""

import functools
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rrdph_jax.data.schemes import SCHEMES
from rrdph_jax.errors import ParameterError
from rrdph_jax.inference.bayes.convergence import ESTIMATORS
from rrdph_jax.inference.mle.uncertainty import EXPLANATIONS, Uncertainty
from rrdph_jax.models.family import Family
from rrdph_jax.models.free_form import FreeFamily
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.spans import Span
from rrdph_jax.prediction.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.results.fingerprint import sketch
from rrdph_jax.results.saved_models import family_json, read_family
from rrdph_jax.results.saved_values import Section, matrix_json

F = TypeVar("F", bound=FitRecord)
P = TypeVar("P", bound=PosteriorRecord)

_FIT_FACTS = {
    "log_likelihood": float,
    "n_params": int,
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
_POSTERIOR_FACTS = {"log_likelihood": float, "fingerprint": str}
_PER_DRAW = {"diverging": bool, "n_steps": int, "energy": float}


def estimate_json(estimate: FittedModel) -> dict[str, Any]:
    """Everything but the rows."""
    if not isinstance(estimate, FittedModel):
        raise ParameterError(f"Expected a fit or a posterior, got {type(estimate).__name__}.")
    if not np.isfinite(estimate.theta).all():
        raise ParameterError("This fit failed, so it has no estimates to save.")
    if isinstance(estimate, FitRecord):
        kind = "fit"
        own_entries = _fit_json(estimate)
    else:
        assert isinstance(estimate, PosteriorRecord)
        kind = "posterior"
        own_entries = _posterior_json(estimate)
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
        kind: own_entries,
    }
    if (spans := sketch(estimate)) is not None:
        entries["sketch"] = {block: _span_json(span) for block, span in spans.items()}
    return entries


def read_estimate(saved: Section, fit_type: type[F], posterior_type: type[P]) -> F | P:
    """The inverse of `estimate_json`."""
    kind = saved.choice("kind", ("fit", "posterior"))
    family = read_family(saved.section("model"))
    size = family.start.size if isinstance(family, FreeFamily) else len(family.labels)
    n_obs = saved.positive("n_obs")
    common: dict[str, Any] = {
        "family": family,
        "held": saved.array("held", len(family.labels), finite=False),
        "theta": saved.array("theta", size),
        "n_obs": int(n_obs) if n_obs.is_integer() else n_obs,
        "reward_unit": saved.positive("reward_unit"),
        "columns": _read_columns(saved.section("columns")),
        "data": None,
        "saved_sketch": _read_sketch(saved, family),
    }
    estimate: F | P
    if kind == "fit":
        estimate = _read_fit(saved.section(kind), common, fit_type)
    else:
        estimate = _read_posterior(saved.section(kind), common, posterior_type)
    _check_params(saved.section("params"), estimate)
    return estimate


def _span_json(span: Span) -> dict[str, Any]:
    # Flat, so that a matrix with no rows or no columns keeps its shape.
    return span._asdict() | {"directions": span.directions.T.ravel()}


def _read_sketch(saved: Section, family: Family) -> dict[str, Span] | None:
    if "sketch" not in saved.entries or not isinstance(family, IEMFamily):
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
    columns |= {role: saved.raw(role) for role in SCHEMES if role in saved.entries}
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
        **({"penalty": fit.penalty} if fit.penalty else {}),
        "optima": {name: column.to_numpy() for name, column in fit.optima.items()},
        "trace": fit.trace,
        "basis": matrix_json(fit.structure.basis),
        "information": fit.information(),
        "structure": _uncertainty_json(fit.structure),
        "uncertainty": _uncertainty_json(fit.uncertainty),
    }


def _read_fit(saved: Section, common: dict[str, Any], fit_type: type[F]) -> F:
    basis = saved.matrix("basis", len(common["theta"]))
    information = saved.array("information", basis.shape[1], basis.shape[1], finite=False)
    fit = fit_type(
        **common,
        **{name: saved.get(name, kind) for name, kind in _FIT_FACTS.items()},
        trace=saved.array("trace", None, finite=False),
        optima=_read_optima(saved.section("optima"), common["family"]),
        structure=_read_uncertainty(saved.section("structure"), basis),
        information=functools.partial(np.asarray, information),
        penalty=saved.positive("penalty") if "penalty" in saved.entries else None,
    )
    # Eigenvectors differ between machines, so draws would too if this were computed again.
    vars(fit)["uncertainty"] = _read_uncertainty(saved.section("uncertainty"), basis)
    return fit


def _read_optima(saved: Section, family: Family) -> pd.DataFrame:
    size = len(saved.get("log_likelihood", list))
    kinds = _OPTIMA_FACTS | {f"{block} [{term}]": float for block, term in family.labels}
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


def _posterior_json(posterior: PosteriorRecord) -> dict[str, Any]:
    names = *_POSTERIOR_FACTS, "priors", "cautions", "estimator", *_PER_DRAW, "draws"
    return {name: getattr(posterior, name) for name in names}


def _read_posterior(saved: Section, common: dict[str, Any], posterior_type: type[P]) -> P:
    if isinstance(common["family"], FreeFamily):
        saved.refuse("draws", "should belong to an IEM")
    draws = saved.array("draws", None, None, len(common["theta"]))
    priors = saved.section("priors")
    per_draw: dict[str, Any] = {
        name: saved.array(name, *draws.shape[:2], kind=kind, finite=False)
        for name, kind in _PER_DRAW.items()
    }
    return posterior_type(
        **common,
        **per_draw,
        **{name: saved.get(name, kind) for name, kind in _POSTERIOR_FACTS.items()},
        draws=draws,
        priors={name: priors.get(name, str) for name in priors.entries},
        cautions=saved.texts("cautions"),
        estimator=saved.choice("estimator", ESTIMATORS)
        if "estimator" in saved.entries
        else "numpyro",
    )
