"""`fit`: from a model and data to a `Fit`."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.errors import FitWarning, RRDPHError
from rrdph_jax.inference import uncertainty
from rrdph_jax.inference.coefficients import reconciled
from rrdph_jax.inference.exact_totals import EXACT_TOTALS, NO_SPREAD
from rrdph_jax.inference.failures import check_possible, explain_failure
from rrdph_jax.inference.options import TOL, Options
from rrdph_jax.inference.placement import Placement
from rrdph_jax.inference.planning import require_float64
from rrdph_jax.inference.run import Status
from rrdph_jax.inference.runner import observed_information
from rrdph_jax.inference.search import Outcome, Search
from rrdph_jax.models.family import Key, Params
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.penalty import checked_scale
from rrdph_jax.models.setup import Model, Setup, set_up
from rrdph_jax.progress import Progress
from rrdph_jax.results.fingerprint import fingerprint
from rrdph_jax.results.fit import Fit

_STATUS = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "did not converge within max_iter iterations",
    Status.STALLED: "did not converge: no step from here could be computed to be better",
}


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
    require_float64()
    options = Options(method, starts, accelerate, max_iter, tol, seed, engine, schedule)
    placement = Placement.of(devices, schedule)
    setup = set_up(model, data, fixed, checked_scale(penalty))
    first = first_start(setup, init)
    with Progress(progress) as say, placement.settings():
        (result,) = fit_together([setup], [first], options, placement, say)
    if isinstance(result, RRDPHError):
        raise result
    if not result.converged and tol > 0:
        warnings.warn(f"The fit {result.status}.", FitWarning, stacklevel=2)
    elif result.has_exact_totals:
        warnings.warn(EXACT_TOTALS, FitWarning, stacklevel=2)
    return result


def first_start(setup: Setup, init: Params | None) -> np.ndarray | None:
    """Check the rows and `init`, and give the theta to start from if there is one."""
    check_possible(setup)
    family = setup.family
    values = None if init is None else family.flatten(init)
    if not isinstance(family, IEMFamily):
        return family.theta(values, setup.held)
    return None if values is None else reconciled(setup, values)


def fit_together(
    setups: Sequence[Setup],
    firsts: Sequence[np.ndarray | None],
    options: Options,
    placement: Placement,
    say: Callable[[str], None],
) -> list[Fit | RRDPHError]:
    """Fit data sets of one shape. One that cannot even start gives its error."""
    return fits_of(Search(setups, options, placement, say), firsts)


def fits_of(search: Search, firsts: Sequence[np.ndarray | None]) -> list[Fit | RRDPHError]:
    """The same, for a search that has been planned."""
    outcomes = search.run(firsts)
    endings = [outcome.optima[0].ending for outcome in outcomes]
    thetas = {i: e.theta for i, e in enumerate(endings) if e.status != Status.NOT_FINITE}

    bases = np.stack([outcome.setup.basis for outcome in outcomes])

    @functools.cache
    def informations() -> dict[int, np.ndarray]:
        # Perhaps only one process of several will ever ask.
        runner = search.on_one_process().runner.with_bases(bases)
        return observed_information(runner, search.options, thetas)

    def information(index: int) -> np.ndarray:
        return informations()[index]

    return [
        _result(search.setups[i], outcome, search, functools.partial(information, i))
        if i in thetas
        else explain_failure(search, i, endings[i].theta)
        for i, outcome in enumerate(outcomes)
    ]


def _result(
    setup: Setup, outcome: Outcome, search: Search, information: Callable[[], np.ndarray]
) -> Fit:
    best = outcome.optima[0].ending
    family, data = setup.family, setup.data
    geometry = family.geometry(setup.link, setup.chain, data, best.theta, setup.basis)
    result = Fit(
        family=family,
        held=setup.held,
        theta=best.theta,
        n_obs=int(data.n_obs) if data.n_obs.is_integer() else data.n_obs,
        reward_unit=data.reward_unit,
        columns=data.columns,
        data=data,
        log_likelihood=setup.log_likelihood(best.theta, best.value),
        n_params=geometry.n_params,
        method="em" if search.options.method == "em" else "mle",
        converged=best.status == Status.CONVERGED,
        status=_STATUS[best.status],
        n_iter=best.n_iter,
        n_evals=outcome.n_evals,
        trace=best.trace,
        optima=_optima(setup, outcome),
        fingerprint=fingerprint(setup),
        structure=uncertainty.structural(outcome.setup.basis, geometry),
        information=information,
        placement=search.placement,
        penalty=setup.penalty_scale,
    )
    if outcome.setup is not setup:
        result.status += f"; {NO_SPREAD}"
    notes = result.notes_from(result.structure)
    for reason in (uncertainty.BOUNDARY, uncertainty.HIDDEN):
        if names := [f"{block} [{term}]" for (block, term), n in notes.items() if n == reason]:
            result.status += f"; {reason}: {', '.join(names)}"
    return result


def _optima(setup: Setup, outcome: Outcome) -> pd.DataFrame:
    endings = [optimum.ending for optimum in outcome.optima]
    columns: dict[str, Any] = {
        "log_likelihood": [setup.log_likelihood(end.theta, end.value) for end in endings],
        "starts": [optimum.starts for optimum in outcome.optima],
        "gap": [endings[0].value - ending.value for ending in endings],
        "converged": [ending.status == Status.CONVERGED for ending in endings],
        "polished": [optimum.polished for optimum in outcome.optima],
    }
    values = [setup.family.values(ending.theta, setup.held) for ending in endings]
    names = [f"{block} [{term}]" for block, term in setup.family.labels]
    return pd.DataFrame(columns | dict(zip(names, np.transpose(values), strict=True)))
