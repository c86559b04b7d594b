"""`rrdph select`: the candidates, the winner, and the line that fits it again."""

import dataclasses
import shlex

import numpy as np

import rrdph_jax as rr
from rrdph_jax.cli import records
from rrdph_jax.cli.endings import INTERRUPTED
from rrdph_jax.cli.fitting import deliver
from rrdph_jax.cli.request import SelectRequest
from rrdph_jax.cli.terminal import reword_status
from rrdph_jax.data.formulas.syntax import as_written
from rrdph_jax.data.observations import Observations
from rrdph_jax.fitting.selection.covariates import columns_of
from rrdph_jax.models.iem import IEM
from rrdph_jax.options import flag
from rrdph_jax.results.fit import Fit


def run_select(request: SelectRequest) -> int:
    """Search, print and write what was asked for. Returns the exit status."""
    data = rr.read_observations(request.file, **request.reading)
    choice = rr.select_model(data, **request.search)
    line = fit_line(choice.best, data, request)
    if request.as_json:
        text = records.as_text(records.of_selection(choice, line))
    else:
        winner = f"Best by {choice.criterion.upper()}: {choice.best}"
        text = reword_status("\n\n".join([str(choice), winner, f"To fit it again:\n{line}"]))
    status = deliver(choice.best, text, request)
    return INTERRUPTED if choice.interrupted else status


def fit_line(fit: Fit, data: Observations, request: SelectRequest) -> str:
    """The command that gives this fit. It starts at the estimates, as a search might miss them."""
    options = dataclasses.asdict(fit.model)
    usual = dataclasses.asdict(IEM(law=options["law"])) | {"law": IEM().law}
    given = {**request.reading, "states": options.pop("n_states")}
    given |= {name: value for name, value in options.items() if value != usual[name]}
    given["penalty"] = fit.penalty
    assert fit.data is not None
    if len(fit.data) < np.count_nonzero(data.weights):
        columns = columns_of(data, request.search.get("covariates"))
        given["require"] = [as_written(x) if {",", "`"} & set(x) else x for x in columns]
    # Beside a covariate that is far from 0, an intercept needs more digits.
    digits = 5 + int(np.log10(max(np.abs(fit.theta).max(), 1)))
    given["init"] = [f"{value:.{digits}g}" for value in fit.theta]
    words = [word for name, value in given.items() for word in _as_flag(name, value)]
    return shlex.join(["rrdph", "fit", str(request.file), *words])


def _as_flag(keyword: str, value: object) -> list[str]:
    if value is None or value == []:
        return []
    if value is True:
        return [flag(keyword)]
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return [f"{flag(keyword)}={text}"] if text.startswith("-") else [flag(keyword), text]
