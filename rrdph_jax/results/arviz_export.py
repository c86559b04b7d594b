"""A posterior in ArviZ's format, for version 0.23 and for 1.x."""

import importlib.metadata
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis import PosteriorRecord, covariates_change
from rrdph_jax.data import Observations
from rrdph_jax.distributions import key_from_seed
from rrdph_jax.fast import MAX_BYTES
from rrdph_jax.inference import checked_rows, plan_problems
from rrdph_jax.models import (
    Family,
    Key,
    Setup,
    draw_subjects,
    draw_table,
    redraw,
    redraw_histories,
    subjects,
)
from rrdph_jax.results.storage import own_setup
from rrdph_jax.support import (
    DataError,
    LimitError,
    ParameterError,
    Progress,
    checked_count,
    ignoring,
    in_float64,
)

_PER_DRAW = ("chain", "draw")
_PER_DRAW_AND_ROW = ("chain", "draw", "row")
_SAMPLE_STATS = "diverging", "n_steps", "energy"
# ArviZ 0.23 announces version 1 on import.
ANNOUNCEMENT = r"\s*ArviZ is undergoing"
# Tied times are spread over this much of a step, which no plot can show.
_TIE_WIDTH = 1e-3

Priors = bool | Mapping[Key, Any]


@in_float64
def to_arviz(posterior: PosteriorRecord, data: Any, thin: int, seed: int, prior: Priors) -> Any:
    """Every `thin`-th draw, as an `InferenceData` in ArviZ 0.23 and as a `DataTree` in 1.x."""
    # This is slow to import, and nothing else needs it.
    import xarray

    thin = checked_count(thin, "thin", least=1)
    rng = np.random.default_rng(checked_count(seed, "seed"))
    rows = own_setup(posterior, data).data
    _check_subjects(rows, posterior.draws.shape, thin)
    rows = subjects(rows)
    draws = posterior.draws[:, ::thin]
    wants_prior = isinstance(prior, Mapping) or prior
    from_prior = wants_prior and _prior_draws(posterior, rows, prior, draws.shape[:2], seed)
    renamed = _variable_names(posterior.family)
    names = [renamed[x] for x in posterior.family.drawn_names]
    log_prob, time, rewards = _per_subject(posterior, draws, rows, rng)
    labels = {f"{renamed[x]}_term": text_labels(own) for x, own in posterior.family.terms.items()}
    labels |= {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    labels["row"] = row_labels(rows.index)

    # ArviZ's own from_dict would give "reward" the same dimensions in every group.
    def group(dims: tuple[str, ...], /, **arrays: np.ndarray | None) -> xarray.Dataset:
        variables = {name: (dims, values) for name, values in arrays.items()}
        return xarray.Dataset(variables, {dim: labels[dim] for dim in dims})

    def coefficients(samples: Mapping[str, np.ndarray]) -> xarray.Dataset:
        blocks = {renamed[x]: samples[x] for x in posterior.family.terms}
        return xarray.merge([group((*_PER_DRAW, f"{x}_term"), **{x: blocks[x]}) for x in blocks])

    stats = {name: getattr(posterior, name)[:, ::thin] for name in _SAMPLE_STATS}
    seen, drawn = (dict(zip(names, x, strict=True)) for x in (_rewards(posterior, rows), rewards))
    groups: dict[str, Any] = {
        "posterior": coefficients(posterior.family.unflatten(draws)),
        "sample_stats": group(_PER_DRAW, **stats),
        "log_likelihood": group(_PER_DRAW_AND_ROW, outcomes=log_prob),
        "posterior_predictive": group(_PER_DRAW_AND_ROW, time=time, **drawn),
        "observed_data": group(("row",), time=rows.time, **seen),
        # ArviZ looks for an observed variable's status under that variable's name.
        "constant_data": group(("row",), **dict.fromkeys(["event", "time", *names], rows.event)),
    }
    if from_prior:
        groups["prior"] = coefficients(from_prior[0])
        outcomes = {renamed.get(name, name): x for name, x in from_prior[1].items()}
        groups["prior_predictive"] = group(_PER_DRAW_AND_ROW, **outcomes)
    if importlib.metadata.version("arviz").startswith("0."):
        with ignoring(FutureWarning, ANNOUNCEMENT):
            import arviz
        return arviz.InferenceData(**groups)
    # ArviZ 1.x looks for the log-likelihood under an observed variable's name, but its `loo` wants
    # exactly one variable. It finds a coordinate by name as well, and does not count it.
    aliases = dict.fromkeys(["outcomes", *names], (_PER_DRAW_AND_ROW, log_prob))
    groups["log_likelihood"] = group(_PER_DRAW_AND_ROW, time=log_prob).assign_coords(aliases)
    times = _survival_times(posterior, draws, rows, rng)
    groups["survival_predictive"] = group(_PER_DRAW_AND_ROW, time=times)
    return xarray.DataTree.from_dict(groups)


def _variable_names(family: Family) -> dict[str, str]:
    """For each reward and each block, a name that NetCDF allows and that nothing else has."""
    given = dict.fromkeys([*family.drawn_names, *family.terms])
    renamed: dict[str, str] = {}
    for name, text in zip(given, text_labels(given).tolist(), strict=True):
        text = text.replace("/", "_")
        while text in (*_PER_DRAW_AND_ROW, "outcomes", "event", *renamed.values()) or (
            text != name and text in given
        ):
            text += "_"
        renamed[name] = text
    return renamed


def _check_subjects(rows: Observations, shape: tuple[int, ...], thin: int) -> None:
    """Refuse weights that cannot be expanded into subjects, before any memory is taken."""
    if np.any(rows.weights % 1):
        raise DataError(
            "ArviZ needs a term for each subject, so the weights must be whole numbers."
        )
    chains, draws, _ = shape
    # A log-likelihood, a time and the rewards.
    bytes_a_draw = 8 * (2 + rows.paid.shape[1]) * chains * rows.n_obs
    size = bytes_a_draw * math.ceil(draws / thin)
    if size <= MAX_BYTES:
        return
    problem = f"Values for each subject and draw would take {size / 1e9:.1f} GB."
    if bytes_a_draw > MAX_BYTES:
        raise LimitError(
            f"{problem} The weights stand for {rows.n_obs:,.0f} subjects, which no thinning makes "
            "fit. ArviZ can still take the coefficients, from `samples`."
        )
    raise LimitError(f"{problem} Pass thin={math.ceil(draws / (MAX_BYTES // bytes_a_draw))}.")


def _per_subject(
    posterior: PosteriorRecord, draws: np.ndarray, rows: Observations, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood, a predicted time and each predicted reward, by (chain, draw, subject)."""
    problems = plan_problems([Setup.of(posterior.family, rows, posterior.held)])
    problem = problems.one()
    shape = (*draws.shape[:2], len(rows))
    log_prob, time = np.zeros(shape), np.zeros(shape, int)
    rewards = np.zeros((len(posterior.family.endings), *shape))
    for place in _each_draw(draws, "log-likelihoods and predictions"):
        log_prob[place] = checked_rows(draws[place], problem, problems.places[0])
        drawn = redraw(posterior.family, draws[place], posterior.held, rows, rng)
        time[place] = drawn.time
        rewards[:, place[0], place[1]] = _rewards(posterior, drawn)
    return log_prob, time, rewards


def _prior_draws(
    posterior: PosteriorRecord, rows: Observations, prior: Priors, shape: tuple[int, ...], seed: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Draws of `params` from the prior, and of the subjects' outcomes under each."""
    # NumPyro is slow to import, and a fit does without it.
    from numpyro.infer import Predictive

    from rrdph_jax.inference import (
        SITES,
        describe_priors,
        make_priors,
        predictive_model,
        prior_sites,
    )

    setup = Setup.of(posterior.family, rows, posterior.held)
    given = prior if isinstance(prior, Mapping) else posterior.given_priors
    if describe_priors(make_priors(setup, given)) != posterior.priors:
        raise ParameterError(
            "prior: these are not the priors of this posterior, and a file holds only their words. "
            "Pass the dict that sample_posterior was given, as to_arviz(prior=priors)."
        )
    has_changes = covariates_change(posterior, rows)
    model = prior_sites(setup, given, SITES) if has_changes else predictive_model(setup, given)
    drawn = Predictive(model, num_samples=math.prod(shape))(key_from_seed(seed))
    if has_changes:
        each = zip(*(np.asarray(drawn[SITES.get(x, x)]) for x in setup.family.terms), strict=True)
        tables = [_lives(setup, np.concatenate(blocks), seed + k) for k, blocks in enumerate(each)]
        drawn |= {name: np.array([own[name] for own in tables]) for name in tables[0]}
    sites = {name: np.reshape(x, shape + x.shape[1:]) for name, x in drawn.items()}
    params = {block: sites[SITES.get(block, block)] for block in posterior.family.terms}
    return params, {name: sites[name] for name in ("time", *setup.family.drawn_names)}


def _lives(setup: Setup, theta: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """A whole life for each subject, under its covariates as they change."""
    drawn = draw_table(setup.family, theta, setup.held, setup.data, seed, False, None, None)[1]
    named = zip(setup.family.drawn_names, setup.focuses, strict=True)
    return drawn | {name: drawn[name] * focus.data.reward_unit for name, focus in named}


def _survival_times(
    posterior: PosteriorRecord, draws: np.ndarray, rows: Observations, rng: np.random.Generator
) -> np.ndarray:
    """Times to set against a Kaplan-Meier curve, with every subject watched to the last time seen.

    ArviZ makes a draw's curve from its distinct times alone, and drops those far past the data.
    So no two are equal, and those who outlast the data end just after it.
    """
    last = np.max(np.asarray(rows.time))
    horizons = np.where(np.isinf(rows.window.deadline), last, np.inf)
    times = np.zeros((*draws.shape[:2], len(rows)))
    for place in _each_draw(draws, "survival curves"):
        model = draws[place], posterior.held
        if rows.has_histories:
            drawn = redraw_histories(posterior.family, *model, rows, horizons, rng)
            time, ended = drawn.runs.sum(drawn.time), drawn.event
        else:
            dist = posterior.family.focuses[0].distribution(*model, rows.covariates)
            moves = posterior.family.changing_moves(draws[place], rows.covariates)
            time, _, ended, _ = draw_subjects([dist], horizons, rng, rows.window, moves)
        times[place] = np.where(ended & (time <= last), time, last + 2 * _TIE_WIDTH)
    times -= np.linspace(0, _TIE_WIDTH, len(rows))
    return times


def _each_draw(draws: np.ndarray, task: str) -> Iterator[tuple[int, ...]]:
    """Each (chain, draw), with the progress shown."""
    places = list(np.ndindex(*draws.shape[:2]))
    with Progress(None) as say:
        for done, place in enumerate(places):
            say(f"{task}: {done:,} of {len(places):,} draws")
            yield place


def _rewards(posterior: PosteriorRecord, rows: Observations) -> np.ndarray:
    """Each reward in the data's own unit, and NaN where it was not seen."""
    return (rows.paid * [focus.reward_unit for focus in posterior.focuses]).T


def row_labels(index: pd.Index) -> np.ndarray:
    """Numbers, times and text as they are, and any other label as text.

    Times with a zone become UTC. Where the labels do not tell the rows apart, positions do.
    """
    labels = _plain_values(index)
    if labels is None:
        labels = text_labels(index.tolist())
    return labels if pd.Index(labels).is_unique else np.arange(len(index))


def text_labels(labels: Iterable[Hashable]) -> np.ndarray:
    """The labels as text, with escapes for what NetCDF's strings cannot hold."""
    encodable = (str(label).encode(errors="backslashreplace").decode() for label in labels)
    return np.array([text.replace("\0", r"\0") for text in encodable], dtype=str)


def _plain_values(index: pd.Index) -> np.ndarray | None:
    """The labels as an array of numbers or of times, if they are all of one such kind."""
    if isinstance(index, pd.MultiIndex) or index.hasnans or index.inferred_type == "string":
        return None
    if not isinstance(index.dtype, np.dtype) or index.dtype == object:
        # This finds the values inside categorical, nullable and Arrow types.
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        try:
            # xarray reads times back in nanoseconds, which span only the years 1678 to 2261.
            return index.as_unit("ns").to_numpy()
        except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            return None
    values = index.to_numpy()
    return values if values.dtype.kind in "biuf" else None
