"""A bound IEM whose subjects are read at each step."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from rrdph_jax.data import Observations, rows_for_model
from rrdph_jax.fast import NO_TOTAL, Rows, plan_each_step
from rrdph_jax.inference.traced.bound import (
    BoundIEM,
    Outcomes,
    Posed,
    chains_at,
    draw_levels,
    while_alive,
)
from rrdph_jax.models import Offsets, checked_offsets
from rrdph_jax.support import AnyArray, DataError, ParameterError


class BoundHistories(BoundIEM):
    """What `IEM.bind` gives with `readings=1`. Rewards, and any offsets, have a column a step.

    Attributes:
        chain: Each row's chain at each step, or in one column if no covariate changes.
    """

    chain: Int[AnyArray, "*batch rows steps"]

    __hash__ = BoundIEM.__hash__

    def _draw(self, key: PRNGKeyArray, theta: Array, offsets: Offsets) -> Outcomes:
        return _draw_readings(key, self, theta, offsets)

    def _paid(self, data: Observations) -> np.ndarray:
        data = rows_for_model(data)
        own, runs = data.stretches, data.runs
        time = np.asarray(own.time)
        if (is_long := (time > 1) & own.seen.any(1)).any():
            raise DataError(
                f"A reading of {data.describe_rows(runs.any(is_long))} covers several steps, and "
                "a bound model takes one at each. Use Likelihood."
            )
        paid = np.full((len(data), self.max_time + 1, own.paid.shape[1]), np.nan)
        paid[runs.owner, np.minimum(runs.before(time), self.max_time)] = own.paid
        return paid[:, :-1]

    def _shape_of(self, outcome: str) -> tuple[int, ...]:
        return (self.n_rows, self.max_time) if outcome == "reward" else (self.n_rows,)

    def _offsets(self, offsets: Offsets | None) -> dict[str, AnyArray]:
        arrays = checked_offsets(self.family, offsets, self.n_rows, self.max_time)
        for ending, part in zip(self.family.endings, self.link.layout.parts, strict=True):
            block = f"reward_effects{ending}"
            if part.law.has_frailty and jnp.ndim(arrays.get(block, 0)) > 1:
                raise ParameterError(
                    f"With frailty, offsets[{block!r}] must be constant within a subject: pass "
                    "one number for each row."
                )
        return {block: x.reshape(self.n_rows, -1) for block, x in arrays.items()}

    def _by_step(self) -> Int[AnyArray, "rows steps"]:
        return self.chain

    def _problem(self, outcomes: Outcomes, offsets: Offsets, share: bool = False) -> Posed:
        time, totals, event = outcomes
        (link, chain), layout = self.with_offsets(while_alive(offsets, time)), self.link.layout
        event = jnp.broadcast_to(event != 0, time.shape)
        seen = [(jnp.arange(self.max_time) < time[:, None]) & ~jnp.isnan(x) for x in totals]
        drawn = [x - part.least for x, part in zip(totals, layout.parts, strict=True)]
        can_be, is_past = (time >= 0) & (time % 1 == 0), ~(time <= self.max_time)
        for part, is_seen, paid in zip(layout.parts, seen, drawn, strict=True):
            is_valid = (paid >= 0) & (paid % 1 == 0) if part.law.is_discrete else paid > 0
            can_be &= (~is_seen | (is_valid & jnp.isfinite(paid))).all(1)
            if part.law.is_discrete:
                is_past |= (is_seen & (paid > self.limits.reward) & jnp.isfinite(paid)).any(1)
        if len(layout.carried) > 1:
            # Rewards with frailty share one sum of rungs, and so must share their readings.
            frail = jnp.stack([seen[k] for k in layout.carried])
            is_past |= (~frail & frail.any(2, keepdims=True) & frail.any(0)).any((0, 2))
        wanted = can_be & ~is_past & (time > 0)
        others = jnp.where(can_be & ((time > 0) | ~event), 0.0, -jnp.inf)
        pairs = zip(seen, drawn, strict=True)
        paid = [jnp.where(is_seen & wanted[:, None], x, NO_TOTAL) for is_seen, x in pairs]
        rows = Rows(chain, jnp.where(wanted, time, 0).astype(int), paid[0], event)
        plan = plan_each_step(layout, self.schedule, rows, paid)
        others = jnp.where(is_past, jnp.nan, others)
        return self._posed(link, [plan], jnp.arange(self.n_rows), others)


def _draw_readings(
    key: PRNGKeyArray, bound: BoundHistories, theta: Array, offsets: Offsets
) -> Outcomes:
    link, chain = bound.with_offsets(offsets)
    chains, d = chains_at(link, theta), link.layout.n_states
    chain = jnp.broadcast_to(chain, (bound.n_rows, bound.max_time))
    path_key, *reward_keys = jax.random.split(key, 1 + len(link.rewards))
    levels, after = draw_levels(path_key, chains, chain)
    visits = (d > levels).astype(int)
    # With the steps in the place of the states, each row keeps one frailty.
    laws = jax.tree.map(lambda x: x[chain, levels.clip(max=d - 1)], chains.laws)
    each = zip(link.layout.parts, laws, reward_keys, strict=True)
    paid = [part.least * visits + law.sample_totals(own, visits) for part, law, own in each]
    return Outcomes(visits.sum(1), paid, after == d)
