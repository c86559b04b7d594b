"""Run a search, and make a `Fit` of what it found, or the error that says why it found none."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rrdph_jax.analysis import FitRecord
from rrdph_jax.inference import (
    NO_SPREAD,
    Ending,
    Laplace,
    Measured,
    Member,
    Problem,
    Runner,
    Search,
    SearchResult,
    Status,
    Walk,
    check_possible,
    reconciled,
    search_with_groups,
    standard_errors,
    walks_from,
)
from rrdph_jax.models import IEMFamily, Params, Setup, Theta
from rrdph_jax.results import Fit, fingerprint
from rrdph_jax.support import (
    DataError,
    ParameterError,
    RRDPHError,
    option,
)

Information = Callable[[], np.ndarray]

_STATUS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "did not converge within max_iter iterations",
    Status.STALLED: "did not converge: no step from here could be computed to be better",
}


def first_start(setup: Setup, init: Params | None) -> np.ndarray | None:
    """Check the rows and `init`, and give the theta to start from if there is one."""
    check_possible(setup)
    family = setup.family
    values = None if init is None else family.flatten(family.with_group_defaults(init))
    if not isinstance(family, IEMFamily):
        return family.theta(values, setup.held)
    return None if values is None else reconciled(setup, values)


def only_fit(results: list[Fit | RRDPHError]) -> Fit:
    """The fit of a search of one data set. Its error is raised, if it has one instead."""
    (result,) = results
    if isinstance(result, RRDPHError):
        raise result
    return result


def fits_of(search: Search, firsts: Sequence[np.ndarray | None]) -> list[Fit | RRDPHError]:
    """Run a search, and give each data set's fit. One that cannot even start gives its error."""
    began, has_groups = time.perf_counter(), search.setups[0].family.groups
    results = search_with_groups(search, firsts) if has_groups else search.run(firsts)
    seconds = (time.perf_counter() - began) / len(results)
    endings = [found.optima[0] for found in results]
    thetas = {i: e.theta for i, e in enumerate(endings) if e.status != Status.NOT_FINITE}
    bases = np.stack([found.setup.basis for found in results])

    @functools.cache
    def runner() -> Runner:
        # Perhaps only one process of several will ever ask.
        return search.on_one_process().runner.with_bases(bases)

    @functools.cache
    def informations() -> dict[int, np.ndarray]:
        return runner().information(thetas)

    def information(index: int) -> np.ndarray:
        return informations()[index]

    def result(i: int, found: SearchResult) -> Fit:
        around = _Surroundings(search.setups[i], found.setup, i, runner)
        return _result(search, found, around, functools.partial(information, i), seconds)

    return [
        result(i, found) if i in thetas else _explain_failure(search, i, endings[i].theta)
        for i, found in enumerate(results)
    ]


class _Surroundings(NamedTuple):
    """Looks around a fit with the programs of its search, in which it was this data set."""

    given: Setup
    setup: Setup  # as it was searched
    dataset: int
    runner: Callable[[], Runner]

    def measured(self, theta: np.ndarray, value: float, information: Information) -> Measured:
        """What a fit says of an optimum. Without groups, it follows from these."""
        if self.setup.family.groups:
            return Laplace(self.setup, self.runner(), self.dataset).measured(theta)
        geometry = self.given.geometry(theta)
        structure = standard_errors.structural(self.setup.basis, geometry)
        log_likelihood = self.setup.log_likelihood(theta, value)
        return Measured(log_likelihood, geometry.n_params, structure, information)

    def fit_at(self, fit: FitRecord, theta: np.ndarray) -> FitRecord:
        information = functools.cache(
            lambda: self.runner().information({self.dataset: theta})[self.dataset]
        )
        *_, structure, own = self.measured(theta, np.nan, information)
        return fit.bare(theta, structure=structure, information=own, surroundings=self)

    def walks(self, fit: FitRecord) -> tuple[Walk, ...]:
        edge = fit.structure.along(standard_errors.BOUNDARY)[: self.setup.basis.shape[1]]
        return walks_from(self.setup, fit.theta, edge, self.runner(), self.dataset)


def facts_of(setup: Setup) -> dict[str, Any]:
    """What a fit or a posterior holds of its model, and of how its rows were read."""
    data = setup.data
    read = "reward_unit", "columns", "cumulative", "declined", "decimal_comma", "calendar"
    return {name: getattr(data, name) for name in read} | {
        "family": setup.family,
        "held": setup.held,
        "data": data,
        "n_obs": int(data.n_obs) if data.n_obs.is_integer() else data.n_obs,
        "fingerprint": fingerprint(setup),
    }


def _result(
    search: Search,
    found: SearchResult,
    around: _Surroundings,
    information: Information,
    seconds: float,
) -> Fit:
    setup, best = around.given, found.optima[0]
    measured = around.measured(best.theta, best.value, information)
    result = Fit(
        **facts_of(setup),
        **measured._asdict(),
        theta=best.theta,
        seconds=seconds,
        method="em" if search.options.method == "em" else "mle",
        converged=best.converged,
        status=_STATUS[best.status],
        n_iter=best.n_iter,
        n_evals=found.n_evals,
        trace=best.trace,
        optima=_optima(setup, found.optima),
        placement=search.options.placement,
        penalty=setup.penalty_scale,
        surroundings=around,
    )
    if found.setup is not setup:
        result.status += f"; {NO_SPREAD}"
    notes = result.notes_from(result.structure)
    for reason in (standard_errors.BOUNDARY, standard_errors.HIDDEN):
        if names := standard_errors.noted(notes, reason):
            result.status += f"; {reason}: {', '.join(names)}"
    return result


def _optima(setup: Setup, endings: list[Ending]) -> pd.DataFrame:
    columns: dict[str, Any] = {
        "log_likelihood": [setup.log_likelihood(end.theta, end.value) for end in endings],
        "starts": [ending.starts for ending in endings],
        "gap": [endings[0].value - ending.value for ending in endings],
        "converged": [ending.converged for ending in endings],
        "polished": [ending.polished for ending in endings],
    }
    values = [setup.family.values(ending.theta, setup.held) for ending in endings]
    names = setup.family.names
    return pd.DataFrame(columns | dict(zip(names, np.transpose(values), strict=True)))


def _explain_failure(search: Search, index: int, theta: np.ndarray) -> RRDPHError:
    """The error for a start at which the log-likelihood or its gradient is not finite."""
    data = search.setups[index].data
    (of_terms,) = search.runner.batches.work_through(_log_probs, [Member(index, (theta,))])
    log_prob = np.where(data.weights > 0, of_terms[search.problems.places[index]].sum(1), 0)
    if np.isneginf(log_prob).any():
        return DataError(
            f"The model cannot produce {data.describe_rows(np.isneginf(log_prob))}: the "
            "probability is 0 at the start, and a probability that starts at 0 stays there."
        )
    rows = data.describe_rows(np.isnan(log_prob)) if np.isnan(log_prob).any() else "the gradient"
    return ParameterError(
        f"The starting values are too extreme to compute {rows}. Start nearer the data, or leave "
        f"out {option('init')}."
    )


def _log_probs(problem: Problem, theta: Theta) -> jax.Array:
    return problem.evaluate(problem.link.probabilities(theta), slope=False).log_prob
