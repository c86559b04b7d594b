"""`rrdph fit`: one fit, a range of states, a fit for each group, or a posterior."""

import warnings
from typing import Any

import rrdph_jax as rr
from rrdph_jax.cli import printouts, records
from rrdph_jax.cli.groups import split_rows
from rrdph_jax.cli.request import FitRequest
from rrdph_jax.cli.terminal import MISTAKE, NOT_CONVERGED, describe, show, tell
from rrdph_jax.data.observations import Observations
from rrdph_jax.errors import FitWarning, RRDPHError
from rrdph_jax.models.iem import IEM
from rrdph_jax.results.fit import Fit


def run_fit(request: FitRequest) -> int:
    """Fit, print and write what was asked for. Returns the exit status."""
    # The largest comes first, so that a range past the limit is refused at once.
    models = [IEM(n, **request.model) for n in reversed(request.states)][::-1]
    data = rr.read_observations(request.file, **request.reading)
    options: dict[str, Any] = {"method": request.method} | request.search | request.running
    if request.by is not None:
        column, groups = split_rows(data, request.by, models[0].variables)
        batch = rr.fit_many(models[0], groups, **options)
        if request.as_json:
            show(records.as_text(records.of_groups(column, batch)))
        else:
            show(printouts.of_groups(column, batch))
        return 0 if batch.converged.all() else NOT_CONVERGED

    result: rr.Fit | rr.Posterior
    if request.method == "bayes":
        result = rr.sample_posterior(models[0], data, **request.sampling, **request.running)
        text = records.as_text(records.of_posterior(result)) if request.as_json else str(result)
    elif len(models) == 1:
        result = rr.fit(models[0], data, **options)
        text = records.as_text(records.of_fit(result)) if request.as_json else str(result)
    else:
        fits = _fit_each(models, data, options)
        table = rr.compare(fits)
        result = fits[table.index[0]]
        if request.as_json:
            text = records.as_text(records.of_comparison(table, result))
        else:
            text = printouts.of_comparison(table, result)
    try:
        show(text)
    finally:
        # A reader that has gone away, as `head` does, must not cost the user the fit.
        written = _write_files(result, request)
    return MISTAKE if not written else 0 if result.converged else NOT_CONVERGED


def _fit_each(models: list[IEM], data: Observations, options: dict[str, Any]) -> list[Fit]:
    """The fits that can be made. Only if there is none is the first error raised."""
    fits, errors = [], {}
    for model in models:
        try:
            fits.append(rr.fit(model, data, **options))
        except RRDPHError as error:
            errors[model.n_states] = error
    if not fits:
        raise next(iter(errors.values()))
    for n_states, reason in errors.items():
        warnings.warn(f"Left out --states {n_states}: {reason}", FitWarning, stacklevel=1)
    return fits


def _write_files(result: Any, request: FitRequest) -> bool:
    """Whether all were written. One failure does not stop the other."""
    written = True
    for name, path in (("save", request.save), ("report", request.report)):
        try:
            if path is not None:
                getattr(result, name)(path)
        except (RRDPHError, OSError) as error:
            tell("error", f"--{name}: {describe(error)}")
            written = False
    return written
