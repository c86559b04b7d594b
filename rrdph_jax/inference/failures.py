"""Why rows cannot be fitted, or why a start failed."""

import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.data.schemes import Side
from rrdph_jax.errors import DataError, ParameterError, RRDPHError
from rrdph_jax.inference.batches import Lane
from rrdph_jax.inference.planning import outcome_rows, rewards_count
from rrdph_jax.inference.problem import Problem
from rrdph_jax.inference.search import Search
from rrdph_jax.models.family import Theta
from rrdph_jax.models.setup import Setup
from rrdph_jax.options import option, setting


def check_possible(setup: Setup) -> None:
    """Refuse rows that no parameters could produce."""
    if setup.data.time is None:
        return
    rows = outcome_rows(setup)
    most = np.where(rows.time > 0, setup.family.layout.law.largest_total(rows.time), 0)
    if (wrong := (rows.reward > most) & (setup.data.weights > 0)).any():
        raise DataError(
            f"The model cannot produce {setup.data.describe_rows(wrong)}: the reward is more than "
            f"so many visits can pay.{_limit_of_a_visit(setup)}"
        )
    data, layout = setup.data, setup.family.layout
    too_little = rewards_count(setup) & (rows.reward < layout.least * rows.time)
    if (wrong := too_little & (data.weights > 0)).any():
        allowed = (rows.reward[wrong] // rows.time[wrong]).min()
        unit = f" It counts units of {data.reward_unit:g}." if data.reward_unit != 1 else ""
        raise DataError(
            f"The model cannot produce {data.describe_rows(wrong)}: the reward is less than "
            f"{option('least_reward')} times the time.{unit} Use {option('least_reward')} of at "
            f"most {allowed}."
        )
    too_soon = (data.sides == Side.TOP) & (rows.time < layout.n_states) & (data.weights > 0)
    if "initial" not in setup.family.terms and too_soon.any():
        raise DataError(
            f"The model cannot produce {data.describe_rows(too_soon)}: from level 1 it takes "
            f"{layout.n_states} visits to leave at the top. Use {setting('initial', 'free')}, or "
            f"no more levels than {rows.time[too_soon].min()}."
        )


def _limit_of_a_visit(setup: Setup) -> str:
    law = setup.family.layout.law
    most = law.largest_total(1)
    if not np.isfinite(most):
        return ""
    return (
        f" A {law.__name__} visit pays at most {most}. Count the reward in the same steps as the "
        f"time, or fit an IEM with {setting('law', 'negative_binomial')}."
    )


def explain_failure(search: Search, index: int, theta: np.ndarray) -> RRDPHError:
    """The error for a start at which the log-likelihood or its gradient is not finite."""
    data = search.setups[index].data
    (of_terms,) = search.runner.lanes.apply(_log_probs, [Lane(index, (theta,))])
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


def _log_probs(problem: Problem, theta: Theta) -> Float[Array, " rows"]:
    return problem.evaluate(problem.link.probabilities(theta), slope=False).log_prob
