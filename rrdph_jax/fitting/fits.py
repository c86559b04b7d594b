"""`fit` and `fit_many`: from a model and one data set, or many, to a `Fit` for each."""

import collections
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.data import Observations, as_observations, find_column, split_rows
from rrdph_jax.fitting.searches import first_start, fits_of, only_fit
from rrdph_jax.inference import (
    EXACT_TOTALS,
    NO_SPREAD,
    TOL,
    Options,
    Placement,
    Search,
    check_size,
)
from rrdph_jax.models import Key, Model, Params, Setup, Specification, checked_scale, set_up
from rrdph_jax.results import Batch, Fit
from rrdph_jax.support import (
    DataError,
    FitWarning,
    ParameterError,
    Progress,
    RRDPHError,
    Say,
    warn,
)

# Data sets are planned and held on the devices in chunks of about this many rows.
_ROWS_AT_ONCE = 1_000_000

Job = tuple[Setup, np.ndarray | None]


def fit(
    model: Model,
    data: Any,
    method: str = "auto",
    init: Params | None = None,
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
) -> Fit:
    """Fit a model by maximum likelihood.

    Args:
        model: An IEM. Or a DPH, MDPH or RRDPH: it is then the start of a free-form fit, in which
            probabilities of exactly 0 or 1 stay so.
        data: Observations, or any source with the columns "time" and "reward".
        method: "em", "mle" (L-BFGS), or "auto" for the quicker of the two, which is L-BFGS.
        init: Starting parameters. Given alone, they are the only start.
        starts: How many starts to run. By default an IEM's search goes on until it is confident.
            After several, it also varies the best optimum.
        fixed: Values that are not estimated, keyed by a block or by (block, term). Where `init`
            differs from them, an IEM's other coefficients make up for it as far as they can.
        accelerate: Whether EM uses SQUAREM.
        max_iter: The most iterations of a run: by default 10,000 for EM and 2,000 for L-BFGS.
        tol: A run has converged when it gains, and stands to gain, less log-likelihood than this.
        seed: Decides the random starts.
        progress: Whether to show progress on standard error. By default only long work does.
        engine: See `Likelihood`.
        devices: The devices to use; all by default.
        schedule: See `Likelihood`.
        penalty: The standard deviation of a weak normal prior on an IEM's standardised
            coefficients, or True for 3. It keeps a small data set's fit off the boundary.

    Returns:
        The best optimum that was found. A `FitWarning` says if it has not converged, or if real
        totals have no spread.

    Raises:
        ParameterError: An option or a starting value is not valid.
        DataError: The rows cannot be read, or the model cannot produce one.
        FormulaError: A formula does not suit the data.
        LimitError: The work is past a limit. The message gives the remedy.

    Example:
        >>> held = rr.fit(model, table, init=truth, fixed={"reward": [-2.0, 0.9]})
        >>> held.converged, held.n_params
        (True, 4)
    """
    placement = Placement.of(devices, schedule)
    options = Options(method, starts, accelerate, max_iter, tol, seed, engine, placement)
    setup = set_up(model, data, fixed, checked_scale(penalty))
    first = first_start(setup, init)
    with Progress(progress) as say, placement.settings():
        result = only_fit(fits_of(Search([setup], options, say), [first]))
    if not result.converged and tol > 0:
        warn(f"The fit {result.status}.", FitWarning)
    elif result.has_exact_totals:
        warn(EXACT_TOTALS, FitWarning)
    return result


def fit_many(
    model: Model,
    datasets: Any,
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
    by: Hashable | None = None,
) -> Batch:
    """Fit many data sets, of any sizes. Each gets the result that `fit` gives it.

    The options are those of `fit`; `init` may also be a list, with a start for each data set. One
    failure spoils no other fit, and only if all fail is the first error raised.

    Args:
        model: See `fit`, as for the other options.
        datasets: A list or a dict, of anything that `fit` takes as data; or a pandas `groupby`.
        by: A column. `datasets` is then one table, with a data set for each of its values.

    Returns:
        A fit for each data set, in their order.

    Raises:
        ParameterError: An option is not valid.
        DataError: No data set could be fitted.

    Example:
        >>> rr.fit_many(model, {"a": table, "b": table}, init=truth).converged.tolist()
        [True, True]
    """
    placement = Placement.of(devices, schedule)
    options = Options(method, starts, accelerate, max_iter, tol, seed, engine, placement)
    scale = checked_scale(penalty)
    named, columns = _named(model, datasets, by)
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
        return Batch(fit_jobs(jobs, options, say), list(named), columns)


def _named(model: Model, datasets: Any, by: Hashable | None) -> tuple[dict[Any, Any], list[Any]]:
    """Each data set by its label, and any columns that the labels are values of."""
    if by is not None:
        iem = model if isinstance(model, Specification) else Specification()
        rows = as_observations(datasets, iem.reward_names)
        groups = split_rows(rows, by, iem.variables)
        return groups, [find_column(rows.covariates, by)]
    if isinstance(datasets, pd.api.typing.DataFrameGroupBy):
        keys = datasets.keys if isinstance(datasets.keys, list) else [datasets.keys]
        are_columns = all(isinstance(key, Hashable) and key in datasets.obj for key in keys)
        is_wrapped = isinstance(datasets.keys, list) and len(keys) == 1
        groups = {key[0] if is_wrapped else key: rows for key, rows in datasets if len(rows)}
        if n_lost := len(datasets.obj) - sum(map(len, groups.values())):
            warn(f"Left out {n_lost:,} of the rows, whose group is missing.")
        return groups, keys * are_columns
    if isinstance(datasets, str | pd.DataFrame | Observations) or not hasattr(datasets, "__iter__"):
        raise ParameterError(
            "datasets: expected a list or a dict of data sets, or a groupby. To split one table, "
            "give the column as by."
        )
    return dict(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets)), []


def fit_jobs(jobs: Sequence[Job | RRDPHError], options: Options, say: Say) -> list[Fit]:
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
        fits = fits_of(Search(setups, options, functools.partial(tell, where)), firsts)
        found.update(zip(chunk, fits, strict=True))
    ordered = [found[i] for i in range(len(jobs))]
    template = next((result for result in ordered if isinstance(result, Fit)), None)
    if template is None:
        raise DataError(f"No data set could be fitted. The first: {ordered[0]}")
    done = [x if isinstance(x, Fit) else template.failed(f"failed: {x}") for x in ordered]
    if (bad := [i for i, fit in enumerate(done) if not fit.converged]) and options.tol > 0:
        message = f"{len(bad)} of {len(done)} fits have not converged. "
        message += f"Fit {bad[0]}: {done[bad[0]].status}"
        warn(message, FitWarning)
    if exact := sum(fit.has_exact_totals for fit in done if fit.converged):
        warn(f"In {exact} of {len(done)} fits, {NO_SPREAD}.", FitWarning)
    return done


def _chunks(setups: dict[int, Setup]) -> Iterator[list[int]]:
    """Group data sets whose arrays have one structure and are of about one size."""
    groups: dict[Any, list[list[int]]] = collections.defaultdict(list)
    for i in sorted(setups, key=lambda i: -len(setups[i].chain)):
        setup = setups[i]
        sizes = tuple(len(terms) for terms in setup.family.terms.values())
        chunks = groups[jax.tree.structure(setup.link), sizes, setup.basis.shape]
        largest = len(setups[chunks[-1][0]].chain) if chunks else 0
        is_alike = chunks and largest <= max(8 * len(setup.chain), 2000)
        if is_alike and largest * len(chunks[-1]) < _ROWS_AT_ONCE:
            chunks[-1].append(i)
        else:
            chunks.append([i])
    for chunks in groups.values():
        yield from chunks
