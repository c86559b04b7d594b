"""The joint probabilities of time and reward under a law of steps, by its own routes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.arguments import is_concrete
from rrdph_jax.fast.layout import Layout, Rows, Table
from rrdph_jax.fast.rescue import with_rescue_if_needed
from rrdph_jax.fast.running import evaluate, log_probs
from rrdph_jax.fast.schedules import default_schedule
from rrdph_jax.fast.sharing import merge
from rrdph_jax.fast.step_plan import Plan, bounded_plan, make_plan
from rrdph_jax.programs import LARGE, program

_log_probs = program(store=LARGE)(log_probs)
_evaluate = program(store=LARGE)(evaluate)


def checked_log_probs(table: Table, plan: Plan) -> Float[Array, " rows"]:
    """The rows' log-probabilities under concrete chains. Padding is NaN."""
    return with_rescue_if_needed(
        lambda effort: _evaluate(table, plan, None, effort).log_prob,
        checked=lambda found: np.asarray(found)[np.asarray(plan.rows.time) > 0],
    )


def of_concrete_rows(layout: Layout, table: Table, rows: Rows, engine: str) -> Array:
    """The log-probabilities of the rows whose time is not 0."""
    wanted = rows.time > 0
    if not wanted.any():
        return jnp.zeros(len(wanted))
    distinct, place = merge(rows.take(wanted))
    if is_concrete(table):
        found = checked_log_probs(table, make_plan(layout, distinct, engine))
    else:
        found = _log_probs(table, make_plan(layout, distinct, engine, share=False))
    return _spread(found, place[np.maximum(np.cumsum(wanted) - 1, 0)])


@program()
def _spread(found: Array, places: Array) -> Array:
    return found[places]


def of_traced_rows(
    layout: Layout, table: Table, rows: Rows, max_time: int, max_reward: int
) -> Array:
    """The same, where only bounds on the rows are known."""
    if not len(rows.time):
        return jnp.zeros(0)
    plan = bounded_plan(layout, rows, default_schedule(), len(table) == 1, max_time, max_reward)
    return _log_probs(table, plan)
