"""The joint probabilities of time and reward, for outcomes that may be concrete or traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.arguments import checked_count, is_concrete, real_array
from rrdph_jax.distributions.checks import atom
from rrdph_jax.errors import ParameterError
from rrdph_jax.programs import LARGE, program
from rrdph_jax.recursions.chain import Layout, Rows, Table
from rrdph_jax.routes.limits import MAX_REWARD
from rrdph_jax.routes.plan import Plan, bounded_plan, make_plan
from rrdph_jax.routes.rescue import with_rescue_if_needed
from rrdph_jax.routes.running import evaluate, log_probs
from rrdph_jax.routes.schedules import default_schedule
from rrdph_jax.routes.sharing import merge

_log_probs = program(store=LARGE)(log_probs)
_evaluate = program(store=LARGE)(evaluate)


def joint_log_prob(
    layout: Layout,
    table: Table,
    outcomes: tuple[Any, Any, Any, Any],
    max_time: int | None,
    max_reward: int | None,
    engine: str,
) -> Float[Array, "..."]:
    """The log-probabilities of (chain, time, reward, event), which broadcast together."""
    names = "chain", "time", "reward", "event"
    xp: Any = np if is_concrete(outcomes) else jnp
    chain, time, reward, event = xp.broadcast_arrays(*map(real_array, outcomes, names))
    unknown = xp.isnan(time) | xp.isnan(reward) | xp.isnan(event)
    if max_time is not None:
        unknown |= time > (max_time := checked_count(max_time, "max_time", least=1))
    if max_reward is not None:
        unknown |= reward > (max_reward := checked_count(max_reward, "max_reward"))
    counts = (time == xp.floor(time)) & (reward == xp.floor(reward)) & (reward >= 0)
    counts &= xp.isfinite(time) & xp.isfinite(reward)
    counts &= reward <= layout.law.largest_total(time)
    wanted = counts & (time >= 1) & ~unknown

    # Clipping keeps huge outcomes from wrapping round; the plan then refuses them.
    whole = [
        xp.where(wanted, xp.minimum(x, 10 * MAX_REWARD), 0).astype(int) for x in (time, reward)
    ]
    rows = Rows(*(x.ravel() for x in (chain.astype(int), *whole, event != 0)))
    if xp is np:
        found = _concrete(layout, table, rows, engine)
    else:
        found = _traced(layout, table, rows, max_time, max_reward)
    at_zero = counts & (time == 0) & (reward == 0)
    return _assemble(layout, table, rows, found, wanted, at_zero, unknown)


def checked_log_probs(table: Table, plan: Plan) -> Float[Array, " rows"]:
    """The rows' log-probabilities under concrete chains. Padding is NaN."""
    return with_rescue_if_needed(
        lambda effort: _evaluate(table, plan, None, effort).log_prob,
        checked=lambda found: np.asarray(found)[np.asarray(plan.rows.time) > 0],
    )


def _concrete(layout: Layout, table: Table, rows: Rows, engine: str) -> Array:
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


def _traced(
    layout: Layout, table: Table, rows: Rows, max_time: int | None, max_reward: int | None
) -> Array:
    if max_time is not None:
        largest = layout.law.largest_total(max_time)
        bound = min(largest, np.inf if max_reward is None else max_reward)
        max_reward = int(bound) if np.isfinite(bound) else None
    if max_time is None or max_reward is None:
        raise ParameterError(
            "The outcomes are traced, so their size is not known: pass max_time and max_reward."
        )
    if not len(rows.time):
        return jnp.zeros(0)
    plan = bounded_plan(layout, rows, default_schedule(), len(table) == 1, max_time, max_reward)
    return _log_probs(table, plan)


@program("layout")
def _assemble(
    layout: Layout,
    table: Table,
    rows: Rows,
    found: Array,
    wanted: Array,
    at_zero: Array,
    unknown: Array,
) -> Array:
    initial = table[:, : layout.n_states]
    mass = jnp.where(rows.event, atom(initial)[rows.chain], initial.sum(1)[rows.chain])
    mass = jnp.where(at_zero, mass.reshape(wanted.shape), 0.0)
    rest = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
    return jnp.where(unknown, jnp.nan, jnp.where(wanted, found.reshape(wanted.shape), rest))
