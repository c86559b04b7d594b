"""`rrdph fit`: one fit, a range of levels, a fit for each group, or a posterior."""

import dataclasses
import warnings

import numpy as np

import rrdph_jax as rr
from rrdph_jax.cli import printouts, records
from rrdph_jax.cli.endings import NOT_CONVERGED, SUCCESS, describe, explain, is_out_of_memory
from rrdph_jax.cli.groups import split_rows
from rrdph_jax.cli.request import FitRequest, Keywords, Request
from rrdph_jax.cli.terminal import reword_status, show, tell
from rrdph_jax.data.observations import Observations, rows_for_model
from rrdph_jax.errors import FitWarning, ParameterError, RRDPHError
from rrdph_jax.models.family import Params
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.setup import set_up
from rrdph_jax.results.fit import Fit, Posterior


def run_fit(request: FitRequest) -> int:
    """Fit, print and write what was asked for. Returns the exit status."""
    # The largest comes first, so that a range past the limit is refused at once.
    models = [IEM(n, **request.model) for n in reversed(request.states)]
    models.reverse()
    data = rr.read_observations(request.file, **request.reading)
    if request.required:
        data = rows_for_model(data, variables=request.required)
    if request.init is not None:
        start = {"init": _as_params(request.init, models[0], data)}
        request = dataclasses.replace(request, running=request.running | start)
    if request.by is not None:
        return _run_groups(models[0], data, request.by, request)
    return deliver(*_estimate(models, data, request), request)


def _as_params(values: list[float], model: IEM, data: Observations) -> Params:
    family = set_up(model, data).family
    if len(values) != len(family.labels):
        names = ", ".join(f"{block} [{term}]" for block, term in family.labels)
        raise ParameterError(
            f"--init: expected {len(family.labels)} numbers, got {len(values)}. They are {names}."
        )
    return family.unflatten(np.array(values))


def deliver(result: Fit | Posterior, text: str, request: Request) -> int:
    """Print the text and write the files. Returns the exit status."""
    try:
        show(text)
    finally:
        # A reader that has gone away, as `head` does, must not cost the user the fit.
        failure = _write_files(result, request)
    if failure is not None:
        return failure
    return SUCCESS if result.converged else NOT_CONVERGED


def _run_groups(model: IEM, data: Observations, by: str, request: FitRequest) -> int:
    column, groups = split_rows(data, by, model.variables)
    batch = rr.fit_many(model, groups, **_options(request))
    if request.as_json:
        show(records.as_text(records.of_groups(column, batch)))
    else:
        show(reword_status(printouts.of_groups(column, batch)))
    return SUCCESS if batch.converged.all() else NOT_CONVERGED


def _estimate(
    models: list[IEM], data: Observations, request: FitRequest
) -> tuple[Fit | Posterior, str]:
    """The result, and the text to print for it."""
    if request.is_bayesian:
        posterior = rr.sample_posterior(models[0], data, **request.sampling, **request.running)
        if request.as_json:
            return posterior, records.as_text(records.of_posterior(posterior))
        return posterior, reword_status(str(posterior))

    if request.is_comparison:
        fits = _fit_each(models, data, _options(request))
        table = rr.compare(fits)
        best = fits[table.index[0]]
        if request.as_json:
            return best, records.as_text(records.of_comparison(table, best))
        return best, reword_status(printouts.of_comparison(table, best))

    fit = rr.fit(models[0], data, **_options(request))
    if request.as_json:
        return fit, records.as_text(records.of_fit(fit))
    return fit, reword_status(str(fit))


def _options(request: FitRequest) -> Keywords:
    return {"method": request.method} | request.search | request.running


def _fit_each(models: list[IEM], data: Observations, options: Keywords) -> list[Fit]:
    """The fits that can be made. Only if there is none is the first error raised."""
    fits = []
    errors = {}
    for model in models:
        try:
            fits.append(rr.fit(model, data, **options))
        except Exception as error:
            if not isinstance(error, RRDPHError) and not is_out_of_memory(error):
                raise
            # The traceback would keep the failed fit's arrays alive.
            errors[model.n_states] = error.with_traceback(None)
    if not fits:
        raise next(iter(errors.values()))
    for n_states, reason in errors.items():
        warnings.warn(f"Left out --states {n_states}: {describe(reason)}", FitWarning, stacklevel=1)
    return fits


def _write_files(result: Fit | Posterior, request: Request) -> int | None:
    """The exit status, if either file failed. One failure does not stop the other."""
    failures = []
    if request.save is not None:
        try:
            result.save(request.save)
        except Exception as error:
            failures.append(explain(error, "--save: "))
    if request.report is not None:
        try:
            # The page's other warnings repeat what the fit has printed.
            for misfit in result.report(request.report).misfits:
                tell("warning", misfit)
        except Exception as error:
            failures.append(explain(error, "--report: "))
    return max(failures, default=None)
