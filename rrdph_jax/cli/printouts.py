"""A command's results as text, and as the records that `--json` prints."""

import functools
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.cli.terminal import reword_status
from rrdph_jax.data import label_of
from rrdph_jax.inference import IEM
from rrdph_jax.results import Batch, Fit, Posterior, laid_out, plain

JsonObject = dict[str, Any]


def as_json(record: JsonObject) -> str:
    """Strict JSON, with null for NaN and the infinities."""
    return laid_out(plain(record, infinities=False))


@functools.singledispatch
def record(result: Fit | Posterior | Batch) -> JsonObject:
    """What `--json` prints."""
    raise NotImplementedError(type(result))


@record.register
def _of_a_fit(fit: Fit) -> JsonObject:
    """A maximum-likelihood fit. `notes` is shaped like `params`."""
    notes = fit.notes
    return _common(fit) | {
        "method": fit.method,
        "notes": {
            block: [notes.get((block, term)) for term in terms]
            for block, terms in fit.family.terms.items()
        },
        "n_params": fit.n_params,
        "aic": fit.aic,
        "bic": fit.bic,
        "penalty": fit.penalty,
        "n_iter": fit.n_iter,
        "optima": fit.optima.to_dict("records"),
    }


@record.register
def _of_a_posterior(posterior: Posterior) -> JsonObject:
    """A posterior, with the keys of a fit: those that have no meaning here are empty."""
    return _common(posterior) | {
        "method": "bayes",
        "notes": {block: [None] * len(terms) for block, terms in posterior.family.terms.items()},
        "aic": None,
        "bic": None,
        "optima": [],
        "chains": posterior.draws.shape[0],
        "draws": posterior.draws.shape[1],
        "divergences": posterior.divergences,
        "priors": posterior.priors,
        "cautions": posterior.cautions,
        "modes": posterior.modes.to_dict("records"),
        "summary": posterior.summary().reset_index().to_dict("records"),
    }


@record.register
def _of_a_batch(batch: Batch) -> JsonObject:
    """Totals, estimates with a row for each group, and each group's own record."""
    named = zip(batch.labels, batch, strict=True)
    groups: list[JsonObject] = [{"group": label_of(key), **record(fit)} for key, fit in named]
    n_obs, n_params = (sum(group[name] for group in groups) for name in ("n_obs", "n_params"))
    log_likelihood = batch.log_likelihood.sum()
    notes = [fit.notes for fit in batch]
    return {
        "model": groups[0]["model"],
        "log_likelihood": log_likelihood,
        "converged": batch.converged.all(),
        "status": f"{batch.converged.sum()} of {len(batch)} groups converged",
        "n_obs": n_obs,
        "reward_unit": groups[0]["reward_unit"],
        "terms": batch.terms,
        "params": batch.params,
        "std_errors": batch.std_errors,
        "method": groups[0]["method"],
        "notes": {
            block: [[own.get((block, term)) for term in terms] for own in notes]
            for block, terms in batch.terms.items()
        },
        "n_params": n_params,
        "aic": 2 * n_params - 2 * log_likelihood,
        "bic": math.log(n_obs) * n_params - 2 * log_likelihood,
        "optima": [],
        "misfits": [f"{x['group']}: {text}" for x in groups for text in x["misfits"]],
        "by": batch.by[0],
        "groups": groups,
    }


def comparison_text(table: pd.DataFrame, best: Fit) -> str:
    """The table of `compare`, and a heading for the best fit."""
    n = best.model.n_states
    heading = f"Best by AIC: {n} level{'s' * (n > 1)}"
    if n == table.n_states.max():
        heading += ". That is the most that was tried, so more may fit better."
    return f"{_table_text(table.drop(columns=['model', 'method']))}\n\n{heading}\n\n"


@functools.singledispatch
def text(result: Fit | Posterior | Batch) -> str:
    """What is printed otherwise."""
    return str(result)


@text.register
def _groups_text(batch: Batch) -> str:
    """Each group's fit, then a line for each."""
    parts, labels = [], list(map(label_of, batch.labels))
    for label, fit in zip(labels, batch, strict=True):
        has_result = np.isfinite(fit.log_likelihood)
        parts.append(f"== {batch.by[0]} = {label} ==\n{fit if has_result else fit.status}")
    overview = {
        "group": labels,
        "n_obs": [f"{fit.n_obs:,.10g}" if fit.n_obs else "" for fit in batch],
        "log_likelihood": batch.log_likelihood,
        "status": [reword_status(re.split("[:;]", status)[0]) for status in batch.status],
    }
    return "\n\n".join([*parts, f"== All groups ==\n{_table_text(pd.DataFrame(overview))}"])


def _table_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.2f}".format, na_rep="")


def _common(estimate: Fit | Posterior) -> JsonObject:
    facts = "log_likelihood", "converged", "status", "n_obs", "reward_unit"
    assert isinstance(estimate.model, IEM)
    return {
        "model": estimate.model.options,
        **{name: getattr(estimate, name) for name in facts},
        "terms": estimate.family.terms,
        "params": estimate.params,
        "std_errors": estimate.std_errors,
        "misfits": estimate.misfits,
    }
