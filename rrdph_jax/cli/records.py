"""What `--json` prints."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any

import pandas as pd

from rrdph_jax.results.batch import Batch
from rrdph_jax.results.fit import Fit, Posterior
from rrdph_jax.results.saved_values import laid_out, plain
from rrdph_jax.results.selection import Selection

Record = dict[str, Any]


def as_text(record: Record) -> str:
    """Strict JSON, with null for NaN and the infinities."""
    return laid_out(plain(record, infinities=False))


def of_fit(fit: Fit) -> Record:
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


def of_posterior(posterior: Posterior) -> Record:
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
        "summary": posterior.summary().reset_index().to_dict("records"),
    }


def of_comparison(table: pd.DataFrame, best: Fit) -> Record:
    """The best fit, with the rows of `compare`."""
    return of_fit(best) | {"comparison": table.to_dict("records")}


def of_selection(choice: Selection, line: str) -> Record:
    """The winner, with the table of candidates and the command that fits it again."""
    return of_fit(choice.best) | {
        "criterion": choice.criterion,
        "candidates": choice.table.to_dict("records"),
        "interrupted": choice.interrupted,
        "command": line,
    }


def of_groups(column: Hashable, batch: Batch) -> Record:
    """Totals, estimates with a row for each group, and each group's own record."""
    named = zip(batch.labels, batch, strict=True)
    groups: list[Record] = [{"group": key, **of_fit(fit)} for key, fit in named]
    n_obs, n_params = (sum(group[name] for group in groups) for name in ("n_obs", "n_params"))
    log_likelihood = batch.log_likelihood.sum()
    notes = [fit.notes for fit in batch]
    return {
        "model": groups[0]["model"],
        "log_likelihood": log_likelihood,
        "converged": batch.converged.all(),
        "status": f"{batch.converged.sum()} of {len(batch)} groups converged",
        "n_obs": n_obs,
        "reward_unit": batch[0].reward_unit,
        "terms": batch.terms,
        "params": batch.params,
        "std_errors": batch.std_errors,
        "method": batch[0].method,
        "notes": {
            block: [[own.get((block, term)) for term in terms] for own in notes]
            for block, terms in batch.terms.items()
        },
        "n_params": n_params,
        "aic": 2 * n_params - 2 * log_likelihood,
        "bic": math.log(n_obs) * n_params - 2 * log_likelihood,
        "optima": [],
        "by": column,
        "groups": groups,
    }


def _common(estimate: Fit | Posterior) -> Record:
    facts = "log_likelihood", "converged", "status", "n_obs", "reward_unit"
    return {
        "model": dataclasses.asdict(estimate.model),
        **{name: getattr(estimate, name) for name in facts},
        "terms": estimate.family.terms,
        "params": estimate.params,
        "std_errors": estimate.std_errors,
    }
