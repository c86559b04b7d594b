"""Choosing between fits: by their criteria, or by a test where one is nested in the other."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd
from scipy.special import chdtrc

from rrdph_jax.fitting.loo import loo_columns
from rrdph_jax.fitting.nesting import focuses_by_name, is_nested
from rrdph_jax.results import Fit, Posterior, tables
from rrdph_jax.support import ParameterError


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its degrees of freedom and its chi-squared p-value.

    Example:
        >>> held = rr.fit(model, table, init=truth, fixed={"reward": [-2.0, 0.9]})
        >>> statistic, df, p_value = rr.likelihood_ratio_test(held, fit)
        >>> p_value > 0.05
        True
    """

    statistic: float
    df: int
    p_value: float


def compare(fits: Iterable[Any] | Mapping[Hashable, Any], *, data: Any = None) -> pd.DataFrame:
    """A row for each fit or posterior of the same outcomes, best first, by key or position.

    Fits are ranked by AIC, and show their `method`, their passes over the data, `n_evals`, and
    their `seconds`.

    Posteriors are ranked by ArviZ's `elpd_loo`, the sum of each subject's log-probability when it
    is left out. `delta_elpd` is the distance from the best, and `delta_se` its standard error.
    `p_loo` is the effective number of parameters. For `high_pareto_k` subjects, the approximation
    is not reliable, and a `FitWarning` says so.

    Args:
        fits: A list or a dict, of fits or else of posteriors.
        data: The rows that they were made from; needed only for loaded posteriors.

    Raises:
        ParameterError: The fits are of different outcomes, or mix a density with a probability.

    Example:
        >>> held = rr.fit(model, table, init=truth, fixed={"reward": [-2.0, 0.9]})
        >>> rr.compare({"free": fit, "held": held}).n_params.to_dict()
        {'held': 4, 'free': 6}
    """
    named = dict(fits.items() if isinstance(fits, Mapping) else enumerate(fits))
    each: list[Any] = list(named.values())
    are_posteriors = bool(each) and all(isinstance(x, Posterior) for x in each)
    _check_comparable(each, Posterior if are_posteriors else Fit)
    rows = [{"model": tables.title(x.model), "n_states": x.model.n_states} for x in each]
    table = pd.DataFrame(rows, list(named))
    if are_posteriors:
        table = table.assign(**loo_columns(each, data), converged=[x.converged for x in each])
        return table.sort_values("delta_elpd", kind="stable")

    def facts(names: str) -> dict[str, list[Any]]:
        return {name: [getattr(fit, name) for fit in each] for name in names.split()}

    table = table.assign(**facts("n_params log_likelihood aic bic converged"))
    deltas = {f"delta_{x}": table[x] - table[x].min() for x in ("aic", "bic")}
    return table.assign(**deltas, **facts("method n_evals seconds")).sort_values(
        "aic", kind="stable"
    )


def likelihood_ratio_test(restricted: Fit, full: Fit, *, data: Any = None) -> LikelihoodRatio:
    """Test a model against a larger one that contains it.

    The chi-squared law does not hold between numbers of states, so those fits are refused. It is
    conservative where the restriction lies on the boundary.

    Args:
        restricted: The fit of the smaller model.
        full: The fit of the larger one, which must be able to give every distribution that the
            smaller can. Fixed values count.
        data: The rows that both were fitted on. Loaded fits seldom need them, and say so.

    Raises:
        ParameterError: The fits are not nested, not converged, penalised, or of different outcomes.

    Example:
        >>> held = rr.fit(model, table, init=truth, fixed={"reward": [-2.0, 0.9]})
        >>> rr.likelihood_ratio_test(held, fit).df
        2
    """
    _check_comparable([restricted, full])
    for fit in (restricted, full):
        fit.family.refuse_groups("A likelihood-ratio test", "Use compare.")
    if not (restricted.converged and full.converged):
        raise ParameterError("A likelihood-ratio test needs two fits that have converged.")
    if restricted.penalty or full.penalty:
        raise ParameterError("A likelihood-ratio test needs fits without a penalty. Use compare.")
    if (df := round(full.n_params - restricted.n_params)) <= 0:
        raise ParameterError(
            f"The first fit must have fewer parameters than the second; got {restricted.n_params} "
            f"and {full.n_params}."
        )
    if not is_nested(restricted, full, data):
        raise ParameterError(
            "The first model is not nested in the second: with its terms and fixed values, the "
            "second cannot give every distribution that the first can. Use compare instead."
        )
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if statistic < -1e-4:
        raise ParameterError(
            "The larger model fits worse, so it is at a local optimum or the two are not nested."
        )
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))


def _check_comparable(fits: list[Any], kind: type = Fit) -> None:
    if not fits or not all(isinstance(fit, kind) for fit in fits):
        raise ParameterError(
            "Expected one or more results of fit; or, to compare, posteriors alone."
        )
    if len({frozenset(fit.family.reward_names) for fit in fits if len(fit.focuses) > 1}) > 1:
        raise ParameterError("These fits are of different rewards, so they cannot be compared.")
    if (
        len({len(fit.focuses) for fit in fits}) == 1
        and len({_discrete_rewards(fit) for fit in fits}) > 1
    ):
        raise ParameterError(
            "The gamma law gives a density and the other laws a probability, so their likelihoods "
            "cannot be compared."
        )
    if len({fit.fingerprint for fit in fits}) > 1:
        raise ParameterError(
            "These fits cover different outcomes (other rows, events, weights, reward_unit, exit, "
            "entry or deadline), so their likelihoods cannot be compared."
        )


def _discrete_rewards(fit: Fit) -> tuple[bool, ...]:
    return tuple(x.family.layout.law.is_discrete for x in focuses_by_name(fit))
