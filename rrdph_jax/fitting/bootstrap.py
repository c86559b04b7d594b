"""`bootstrap`: a model fitted again to resampled data."""

import collections
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rrdph_jax.data import Observations, find_column, listing, show
from rrdph_jax.fitting.fits import Job, fit_jobs
from rrdph_jax.inference import Options, Placement, check_size
from rrdph_jax.models import IEMFamily, Setup, redraw
from rrdph_jax.results import Bootstrap, Fit, own_setup
from rrdph_jax.support import (
    DataError,
    FitWarning,
    LimitError,
    ParameterError,
    Progress,
    RRDPHError,
    checked_count,
    warn,
)

# Resamples are held in memory until they have this many rows between them.
_MOST_ROWS = 3_000_000

_Draw = Callable[[np.random.Generator], Observations]


def bootstrap(
    fit: Fit,
    data: Any = None,
    replicates: int = 200,
    kind: str = "cases",
    *,
    seed: int = 0,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    schedule: str = "auto",
) -> Bootstrap:
    """Fit the model again to resampled data, each time starting from the estimates.

    A replicate that cannot identify a parameter, as when it lacks a category, is left out of that
    parameter's summary. A warning says so.

    Args:
        fit: The fit whose variability is wanted.
        data: The rows that it was fitted on; needed only for a loaded fit.
        replicates: How many data sets to draw.
        kind: "cases" draws subjects with replacement. "parametric" keeps the covariates and the
            pattern of censoring and missing rewards, and draws outcomes from the fit.
        seed: Decides the draws.
        progress: See `fit`.
        devices: See `fit`.
        schedule: See `fit`.

    Returns:
        The replicates' fits.

    Raises:
        DataError: The rows are not the fit's own, or a weight is fractional.
        ParameterError: An option is not valid.

    Example:
        >>> len(rr.bootstrap(fit, replicates=3))
        3
    """
    if kind not in ("cases", "parametric"):
        raise ParameterError(f"kind must be cases or parametric; got {kind!r}.")
    if not isinstance(fit, Fit):
        raise ParameterError(f"Expected a result of fit, got {type(fit).__name__}.")
    fit.family.refuse_groups(
        "The bootstrap", "Its resamples would miss their spread. Sample the posterior."
    )
    count = checked_count(replicates, "replicates", least=1)
    rng = np.random.default_rng(checked_count(seed, "seed"))
    placement = Placement.of(devices, schedule)
    rows = own_setup(fit, data).data
    if np.any(rows.weights % 1):
        raise DataError("The bootstrap draws whole subjects, so the weights must be whole numbers.")
    rows = rows.take(rows.weights > 0)
    draw: _Draw = functools.partial(_cases, rows)
    if kind == "parametric":
        draw = functools.partial(redraw, fit.family, fit.theta, fit.held, rows)

    categories = categories_of(fit, rows)
    fits: list[Fit] = []
    lacking: list[list[tuple[str, str]]] = []
    with Progress(progress) as say, placement.settings():
        while len(fits) < count:
            states, samples = zip(*_samples(draw, rng, count - len(fits)), strict=True)
            jobs = [_job(fit, sample, placement) for sample in samples]
            group = fit_jobs(jobs, Options(fit.method, placement=placement), say)
            lacking += [lacking_categories(categories, sample) for sample in samples]
            if len(group) < count:
                pairs = zip(group, states, strict=True)
                group = [_without_rows(*pair, draw, placement) for pair in pairs]
            fits += group
    result = Bootstrap(fit, fits)
    if sentences := [*_about_lost(result, lacking), *_about_boundary(result)]:
        warn(" ".join(sentences), FitWarning)
    return result


def _job(fit: Fit, sample: Observations, placement: Placement) -> Job | RRDPHError:
    """A resample that is past the limits fails alone."""
    setup = Setup.of(fit.family, sample, fit.held, fit.penalty)
    try:
        check_size(setup, placement.schedule, "auto")
    except LimitError as error:
        return error
    return setup, fit.theta


def _cases(rows: Observations, rng: np.random.Generator) -> Observations:
    counts = rng.multinomial(int(rows.n_obs), rows.weights / rows.n_obs)
    return rows.with_weights(counts).take(counts > 0)


def _samples(
    draw: _Draw, rng: np.random.Generator, most: int
) -> Iterator[tuple[np.random.Generator, Observations]]:
    """As many resamples as may be held at once, each with a generator that would draw it again."""
    n_rows = 0
    for _ in range(most):
        state = copy.deepcopy(rng)
        sample = draw(rng)
        yield state, sample
        n_rows += len(sample.stretches)
        if n_rows >= _MOST_ROWS:
            return


def _without_rows(
    replicate: Fit, state: np.random.Generator, draw: _Draw, placement: Placement
) -> Fit:
    """The replicate's fit, which draws its rows again if its standard errors are asked for."""
    if replicate.data is None:
        return replicate
    light = dataclasses.replace(replicate, data=None, surroundings=None)

    @functools.cache
    def information() -> np.ndarray:
        setup = Setup.of(light.family, draw(copy.deepcopy(state)), light.held, light.penalty)
        with placement.settings():
            stay = Options(light.method, max_iter=0, tol=0, placement=placement.alone())
            (again,) = fit_jobs([(setup, light.theta)], stay, lambda _: None)
        return again.information()

    light.information = information
    return light


def categories_of(fit: Fit, rows: Observations) -> dict[str, list[Any]]:
    """The values of each covariate that has no more of them than the model could give terms to."""
    found = {name: _distinct(rows, name) for name in fit.family.variables}
    return {name: values for name, values in found.items() if len(values) <= len(fit.theta)}


def _distinct(rows: Observations, name: str) -> list[Any]:
    frame = rows.stretches.covariates
    return frame[find_column(frame, name)].drop_duplicates().tolist()


def lacking_categories(
    categories: dict[str, list[Any]], sample: Observations
) -> list[tuple[str, str]]:
    """The (covariate, category) pairs of which a resample has no subject."""
    present = {name: _distinct(sample, name) for name in categories}
    return [
        (name, show(value))
        for name, values in categories.items()
        for value in values
        if value not in present[name]
    ]


def _about_lost(result: Bootstrap, lacking: list[list[tuple[str, str]]]) -> Iterator[str]:
    """Which parameters some replicates cannot identify, and which categories those lack."""
    labels = result.fit.family.labels
    lost = result.lost
    if not lost.any():
        return
    names = [
        f"{block} [{term}] in {count}"
        for (block, term), count in zip(labels, lost.sum(0), strict=True)
        if count
    ]
    yield (
        f"Some of the {len(result)} replicates cannot identify a parameter, and are left out of "
        f"its summary: {listing(names, 10)}."
    )
    causes = collections.Counter(
        (name, category)
        for places, pairs in zip(lost, lacking, strict=True)
        for name, category in pairs
        if any(name in labels[place][1] for place in np.flatnonzero(places))
    )
    if causes:
        gaps = [f"{name} = {category} in {n}" for (name, category), n in causes.most_common()]
        yield f"The categories that they lack are {listing(gaps, 10)}."


def _about_boundary(result: Bootstrap) -> Iterator[str]:
    """Which coefficients are infinite in some replicates, though not in the fit."""
    if not isinstance(result.fit.family, IEMFamily):
        return
    counts = result.summary().on_boundary.drop(result.fit.boundary)
    if names := [f"{block} [{term}] in {n}" for (block, term), n in counts.items() if n]:
        yield (
            f"Some of the {len(result)} replicates put a coefficient on the boundary, so its "
            f"standard error is only a lower bound: {listing(names, 10)}."
        )
