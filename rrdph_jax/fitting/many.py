"""`fit_many`: one model on many data sets."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.errors import DataError, FitWarning, ParameterError, RRDPHError
from rrdph_jax.fitting.single import first_start, fit_together
from rrdph_jax.inference.exact_totals import NO_SPREAD
from rrdph_jax.inference.options import TOL, Options
from rrdph_jax.inference.placement import Placement
from rrdph_jax.inference.planning import check_size, require_float64
from rrdph_jax.inference.uncertainty import UNKNOWN, Uncertainty
from rrdph_jax.models.family import Key, Params
from rrdph_jax.models.penalty import checked_scale
from rrdph_jax.models.setup import Model, Setup, set_up
from rrdph_jax.progress import Progress, Say
from rrdph_jax.results.batch import Batch
from rrdph_jax.results.fit import Fit

# Data sets are planned and held on the devices in chunks of about this many rows.
_ROWS_AT_ONCE = 1_000_000

Job = tuple[Setup, np.ndarray | None]


def fit_many(
    model: Model,
    datasets: Sequence[Any] | Mapping[Any, Any],
    method: str = "auto",
    init: Params | Sequence[Params] | None = None,
    starts: int | None = None,
    fixed: Mapping[Key, Any] | None = None,
    *,
    accelerate: bool = True,
    max_iter: int | None = None,
    tol: float = TOL,
    seed: int = 0,
    progress: bool | None = None,
    engine: str = "auto",
    devices: Sequence[jax.Device] | None = None,
    schedule: str = "auto",
    penalty: bool | float | None = None,
) -> Batch:
    """Fit a list or a dict of data sets, of any sizes. Each gets the result that `fit` gives it.

    The options are those of `fit`; `init` may also be a list, with a start for each data set. One
    failure spoils no other fit, and only if all fail is the first error raised.

    Args:
        model: See `fit`, as for the other options.
        datasets: A list or a dict, of anything that `fit` takes as data.

    Returns:
        A fit for each data set, in their order.

    Raises:
        ParameterError: An option is not valid.
        DataError: No data set could be fitted.

    Example:
        >>> rr.fit_many(model, {"a": table, "b": table}, init=truth).converged.tolist()
        [True, True]
    """
    require_float64()
    options = Options(method, starts, accelerate, max_iter, tol, seed, engine, schedule)
    placement = Placement.of(devices, schedule)
    scale = checked_scale(penalty)
    if isinstance(datasets, str | pd.DataFrame) or not hasattr(datasets, "__iter__"):
        raise ParameterError("datasets: expected a list or a dict of data sets.")
    named = dict(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    inits = list(init) if isinstance(init, Sequence) else [init] * len(named)
    if not named or len(inits) != len(named):
        raise ParameterError(f"Got {len(named)} data sets and {len(inits)} values of init.")
    with Progress(progress) as say, placement.settings():
        jobs: list[Job | RRDPHError] = []
        for data, start in zip(named.values(), inits, strict=True):
            try:
                setup = set_up(model, data, fixed, scale)
                check_size(setup, placement.schedule, engine)
                jobs.append((setup, first_start(setup, start)))
            except RRDPHError as error:
                jobs.append(error)
        return Batch(fit_jobs(jobs, options, placement, say), list(named))


def fit_jobs(
    jobs: Sequence[Job | RRDPHError], options: Options, placement: Placement, say: Say
) -> list[Fit]:
    """A fit for each job, and one warning for those that did not converge."""
    found: dict[int, Fit | RRDPHError] = {
        i: job for i, job in enumerate(jobs) if isinstance(job, RRDPHError)
    }
    good = {i: job for i, job in enumerate(jobs) if not isinstance(job, RRDPHError)}

    def tell(where: str, text: str) -> None:
        say(where + text)

    for chunk in _chunks({i: job[0] for i, job in good.items()}):
        setups, firsts = zip(*(good[i] for i in chunk), strict=True)
        where = f"data sets {len(found) + 1} to {len(found) + len(chunk)} of {len(jobs)}, "
        fits = fit_together(setups, firsts, options, placement, functools.partial(tell, where))
        found.update(zip(chunk, fits, strict=True))
    ordered = [found[i] for i in range(len(jobs))]
    template = next((result for result in ordered if isinstance(result, Fit)), None)
    if template is None:
        raise DataError(f"No data set could be fitted. The first: {ordered[0]}")
    done = [x if isinstance(x, Fit) else _failure(template, x) for x in ordered]
    if (bad := [i for i, fit in enumerate(done) if not fit.converged]) and options.tol > 0:
        message = f"{len(bad)} of {len(done)} fits have not converged. "
        message += f"Fit {bad[0]}: {done[bad[0]].status}"
        warnings.warn(message, FitWarning, stacklevel=3)
    if exact := sum(fit.has_exact_totals for fit in done if fit.converged):
        warnings.warn(f"In {exact} of {len(done)} fits, {NO_SPREAD}.", FitWarning, stacklevel=3)
    return done


def _chunks(setups: dict[int, Setup]) -> Iterator[list[int]]:
    """Group data sets whose arrays have one structure and are of about one size."""
    groups: dict[Any, list[list[int]]] = collections.defaultdict(list)
    for i in sorted(setups, key=lambda i: -len(setups[i].data)):
        setup = setups[i]
        sizes = tuple(len(terms) for terms in setup.family.terms.values())
        chunks = groups[jax.tree.structure(setup.link), sizes, setup.basis.shape]
        largest = len(setups[chunks[-1][0]].data) if chunks else 0
        if (
            chunks
            and largest <= max(8 * len(setup.data), 2000)
            and largest * len(chunks[-1]) < _ROWS_AT_ONCE
        ):
            chunks[-1].append(i)
        else:
            chunks.append([i])
    for chunks in groups.values():
        yield from chunks


def _failure(template: Fit, error: RRDPHError) -> Fit:
    r = template.structure.basis.shape[1]
    return dataclasses.replace(
        template,
        theta=np.full_like(template.theta, np.nan),
        n_obs=0,
        data=None,
        log_likelihood=np.nan,
        converged=False,
        status=f"failed: {error}",
        n_iter=0,
        n_evals=0,
        trace=np.zeros(0),
        optima=template.optima.head(0),
        fingerprint="",
        structure=Uncertainty(template.structure.basis, np.zeros((r, 0)), {UNKNOWN: np.eye(r)}),
        information=functools.partial(np.zeros, (r, r)),
    )
