"""`rrdph fit` and `rrdph select`: one fit, a range of levels, groups, a posterior, or a search."""

import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import rrdph_jax as rr
from rrdph_jax.cli import printouts
from rrdph_jax.cli.flags import FitFlags, FittingFlags, SelectFlags
from rrdph_jax.cli.parsing import parse_names
from rrdph_jax.cli.terminal import (
    INTERRUPTED,
    NOT_CONVERGED,
    SUCCESS,
    describe,
    explain,
    is_out_of_memory,
    reword_status,
    show,
    tell,
)
from rrdph_jax.data import (
    Observations,
    as_written,
    fold,
    read_table,
    rows_for_model,
)
from rrdph_jax.fitting import columns_of
from rrdph_jax.inference import IEM
from rrdph_jax.models import Params, Reward, set_up
from rrdph_jax.results import Batch, Fit, Posterior
from rrdph_jax.support import (
    FitWarning,
    ParameterError,
    RRDPHError,
    flag,
    quietly,
    showing_progress,
    warn,
)


def run_fit(flags: FitFlags) -> int:
    """Fit, print and write what was asked for. Returns the exit status."""
    # The largest comes first, so that a range past the limit is refused at once.
    names = _several_rewards(flags)
    paying, *_ = each = flags.rewards(names or [flags.reward])
    if names:
        paying = {"rewards": {name: Reward(**own) for name, own in zip(names, each, strict=True)}}
    models = [IEM(n, **flags.model, **paying) for n in reversed(flags.n_states)]
    models.reverse()
    data = rr.read_observations(flags.file, **flags.reading(names))
    if required := parse_names(flags.require):
        data = rows_for_model(data, variables=(*required, *models[0].variables))
    options = flags.running
    if flags.coefficients is not None:
        options["init"] = _as_params(flags.coefficients, models[0], data)
    if flags.method == "bayes":
        return _deliver(rr.sample_posterior(models[0], data, **flags.sampling, **options), flags)

    options |= flags.given("method") | flags.search
    if flags.by is not None:
        return _deliver(rr.fit_many(models[0], data, by=flags.by, **options), flags)
    if len(models) == 1:
        return _deliver(rr.fit(models[0], data, **options), flags)
    fits = _fit_each(models, data, options)
    table = rr.compare(fits)
    best = fits[table.index[0]]
    above = printouts.comparison_text(table, best)
    return _deliver(best, flags, above, comparison=table.to_dict("records"))


def run_select(flags: SelectFlags) -> int:
    """Search, and print the candidates, the winner and the line that fits it again.

    Returns the exit status.
    """
    reading = flags.reading(_several_rewards(flags))
    data = rr.read_observations(flags.file, **reading)
    choice = rr.select_model(data, **flags.search, **flags.running)
    line = fit_line(choice.best, data, flags.file, reading, flags.search["covariates"])
    status = _deliver(
        choice.best,
        flags,
        above=f"{choice}\n\nBest by {choice.criterion.upper()}: ",
        below=f"\n\nTo fit it again:\n{line}",
        criterion=choice.criterion,
        candidates=choice.table.to_dict("records"),
        interrupted=choice.interrupted,
        not_tried=choice.not_tried,
        command=line,
    )
    return INTERRUPTED if choice.interrupted else status


def _several_rewards(flags: FittingFlags) -> list[str]:
    """The columns of --reward A,B. There are none if it is the name of one, comma and all."""
    names = parse_names(flags.reward) or []
    if len(names) < 2:
        return []
    with quietly():
        columns = read_table(flags.file, expect=[flags.time], **flags.file_format).columns
    return [] if fold(flags.reward) in map(fold, columns) else names


def _as_params(values: list[float], model: IEM, data: Observations) -> Params:
    family = set_up(model, data).family
    if len(values) != len(family.labels):
        names = ", ".join(f"{block} [{term}]" for block, term in family.labels)
        raise ParameterError(
            f"--init: expected {len(family.labels)} numbers, got {len(values)}. They are {names}."
        )
    return family.unflatten(np.array(values))


def _deliver(
    result: Fit | Posterior | Batch,
    flags: FittingFlags,
    above: str = "",
    below: str = "",
    **keys: Any,
) -> int:
    """Print a result and write its files. Returns the exit status.

    As text it stands between `above` and `below`. As JSON it has the further `keys`.
    """
    if flags.as_json:
        text = printouts.as_json(printouts.record(result) | keys)
    else:
        text = reword_status(f"{above}{printouts.text(result)}{below}")
    try:
        show(text)
    finally:
        # A reader that has gone away, as `head` does, must not cost the user the fit.
        with showing_progress(flags.progress):
            failure = _write_files(result, flags)
    return failure or (SUCCESS if np.all(result.converged) else NOT_CONVERGED)


def _fit_each(models: list[IEM], data: Observations, options: dict[str, Any]) -> list[Fit]:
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
        warn(f"Left out --states {n_states}: {describe(reason)}", FitWarning)
    return fits


def _write_files(result: Fit | Posterior | Batch, flags: FittingFlags) -> int | None:
    """The exit status, if either file failed. One failure does not stop the other."""
    failures = []
    if flags.save is not None:
        try:
            result.save(flags.save)
        except Exception as error:
            failures.append(explain(error, "--save: "))
    if flags.report is not None:
        try:
            # The page's other warnings repeat what the fit has printed.
            for misfit in result.report(flags.report).misfits:
                tell("warning", misfit)
        except Exception as error:
            failures.append(explain(error, "--report: "))
    return max(failures, default=None)


def fit_line(
    fit: Fit, data: Observations, file: Path, reading: dict[str, Any], covariates: list[str] | None
) -> str:
    """The command that gives this fit. It starts at the estimates, as a search might miss them."""
    assert isinstance(fit.model, IEM)
    options = fit.model.arguments
    reading = {name: "none" if value is None else value for name, value in reading.items()}
    if reading.get("cumulative") is False:
        reading["no_cumulative"] = not reading.pop("cumulative")
    given = {**reading, "states": options.pop("n_states")}
    rewards = options.pop("rewards", None)
    usual = IEM(law=options.get("law", "geometric")).arguments | {"law": IEM().law}
    given |= {name: value for name, value in options.items() if value != usual[name]}
    if rewards:
        given["reward"] = _in_a_list(rewards)
        for name in "law", "reward_model", "reward_effects", "least_reward":
            values = [getattr(reward, name) for reward in rewards.values()]
            given[name] = values if any(values) else None
        given["frailty_of"] = _in_a_list(name for name, x in rewards.items() if x.frailty)
    given["penalty"] = fit.penalty
    assert fit.data is not None
    if len(fit.data) < np.count_nonzero(data.weights):
        given["require"] = _in_a_list(columns_of(data, covariates))
    # Beside a covariate that is far from 0, an intercept needs more digits.
    digits = 5 + int(np.log10(max(np.abs(fit.theta).max(), 1)))
    given["init"] = [f"{value:.{digits}g}" for value in fit.theta]
    words = [word for name, value in given.items() for word in _as_flag(name, value)]
    return shlex.join(["rrdph", "fit", str(file), *words])


def _in_a_list(names: Iterable[str]) -> list[str]:
    return [as_written(x) if {",", "`"} & set(x) else x for x in names]


def _as_flag(keyword: str, value: object) -> list[str]:
    if value is None or value == []:
        return []
    if value is True:
        return [flag(keyword)]
    value = list(value.values()) if isinstance(value, dict) else value
    values = value if isinstance(value, list | tuple) else [value]
    text = ",".join("none" if x is None else str(x) for x in values)
    return [f"{flag(keyword)}={text}"] if text.startswith("-") else [flag(keyword), text]
