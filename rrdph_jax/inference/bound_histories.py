"""A bound IEM whose subjects are read at each step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from rrdph_jax.arrays import AnyArray
from rrdph_jax.core.sampling import choose
from rrdph_jax.errors import ParameterError
from rrdph_jax.fast.history_plans import plan_each_step
from rrdph_jax.fast.layout import NO_TOTAL, Rows
from rrdph_jax.inference.bound import BoundIEM, Outcomes
from rrdph_jax.inference.problem import Planned, Problem
from rrdph_jax.inference.shards import in_callers_shards
from rrdph_jax.models.family import Params
from rrdph_jax.models.iem_link import IEMLink, Offsets, checked_offsets
from rrdph_jax.programs import program


class BoundHistories(BoundIEM):
    """What `IEM.bind` gives with `readings=1`. Rewards, and any offsets, have a column a step.

    Attributes:
        chain: Each row's chain at each step, or in one column if no covariate changes.
    """

    chain: Int[AnyArray, "*batch rows steps"]

    __hash__ = BoundIEM.__hash__

    def sample(self, key: PRNGKeyArray, params: Params, offsets: Offsets | None = None) -> Outcomes:
        """Draw each row's readings. The rewards after its time are 0."""
        return in_callers_shards(_draw, key, self, self._theta(params), self._offsets(offsets))

    def _shape_of(self, outcome: str) -> tuple[int, ...]:
        return (self.n_rows, self.max_time) if outcome == "reward" else (self.n_rows,)

    def _offsets(self, offsets: Offsets | None) -> dict[str, AnyArray]:
        arrays = checked_offsets(offsets, self.n_rows, self.max_time)
        if self.link.layout.law.has_frailty and jnp.ndim(arrays.get("reward_effects", 0)) > 1:
            raise ParameterError(
                "With frailty, offsets['reward_effects'] must be constant within a subject: pass "
                "one number for each row."
            )
        return {block: x.reshape(self.n_rows, -1) for block, x in arrays.items()}

    def with_offsets(self, offsets: Offsets) -> tuple[IEMLink, AnyArray]:
        """The link with these offsets in it, and the rows' chains."""
        if not offsets:
            return self.link, self.chain
        chain, *columns = jnp.broadcast_arrays(self.chain, *offsets.values())
        flat = {block: x.ravel() for block, x in zip(offsets, columns, strict=True)}
        link = self.link.for_rows(chain.ravel(), flat).with_offsets(flat)
        return link, jnp.arange(chain.size).reshape(chain.shape)

    def _problem(self, outcomes: Outcomes, offsets: Offsets) -> tuple[Problem, Array]:
        (link, chain), layout = self.with_offsets(offsets), self.link.layout
        time, reward, event = outcomes
        event = jnp.broadcast_to(event != 0, time.shape)
        is_seen = (jnp.arange(self.max_time) < time[:, None]) & ~jnp.isnan(reward)
        drawn = reward - layout.least
        can_be = (drawn >= 0) & (drawn % 1 == 0) if layout.law.is_discrete else drawn > 0
        can_be = (~is_seen | (can_be & jnp.isfinite(drawn))).all(1) & (time >= 0) & (time % 1 == 0)
        is_past = ~(time <= self.max_time)
        if layout.law.is_discrete:
            is_past |= (is_seen & (drawn > self.limits.reward) & jnp.isfinite(drawn)).any(1)
        wanted = can_be & ~is_past & (time > 0)
        others = jnp.where(can_be & ((time > 0) | ~event), 0.0, -jnp.inf)
        paid = jnp.where(is_seen & wanted[:, None], drawn, NO_TOTAL)
        rows = Rows(chain, jnp.where(wanted, time, 0).astype(int), paid, event)
        plan = plan_each_step(layout, self.schedule, rows)
        term = jax.tree.map(lambda x: x[None], Planned(1.0 * (plan.rows.time > 0), plan))
        n_obs = 1.0 * wanted.sum()
        problem = Problem(link, (term,), self.basis, n_obs, None, self.schedule, None, False)
        return problem, jnp.where(is_past, jnp.nan, others)


@program()
def _draw(key: PRNGKeyArray, bound: BoundHistories, theta: Array, offsets: Offsets) -> Outcomes:
    link, chain = bound.with_offsets(offsets)
    table = jax.lax.stop_gradient(link.chains(link.probabilities(theta)).table)
    chains, d = jax.vmap(link.layout.unpack)(table), link.layout.n_states
    chain = jnp.broadcast_to(chain, (bound.n_rows, bound.max_time))
    moves = jnp.concatenate([chains.transition, chains.exit[..., None]], axis=2).cumsum(2)
    path_key, reward_key = jax.random.split(key)
    uniform = jax.random.uniform(path_key, (bound.max_time + 1, bound.n_rows, 1))

    def visit(level: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        own, draw = step
        return jnp.where(level < d, choose(moves[own, level.clip(max=d - 1)], draw), d), level

    first = jnp.asarray(choose(chains.initial[chain[:, 0]].cumsum(1), uniform[0]))
    after, levels = jax.lax.scan(visit, first, (chain.T, uniform[1:]))
    visits = (d > levels.T).astype(int)
    # With the steps in the place of the states, each row keeps one frailty.
    law = jax.tree.map(lambda x: x[chain, levels.T.clip(max=d - 1)], chains.law)
    reward = link.layout.least * visits + law.sample_totals(reward_key, visits)
    return Outcomes(visits.sum(1), reward, after == d)
