"""Outcomes as a caller gives them, concrete or traced, sorted into the wanted and the rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.arguments import checked_count, is_concrete, real_array
from rrdph_jax.arrays import AnyArray
from rrdph_jax.distributions.checks import atom
from rrdph_jax.errors import ParameterError
from rrdph_jax.fast.layout import Rows
from rrdph_jax.laws.base import RewardLaw
from rrdph_jax.programs import program

# Clipping keeps huge counts from wrapping round, and the routes' limits then refuse them.
_HUGE = 2**62


class Outcomes(NamedTuple):
    """Flat rows, in which those not `wanted` have time 0, and masks of the caller's shape."""

    rows: Rows
    wanted: AnyArray
    at_zero: AnyArray  # time 0 and no reward
    unknown: AnyArray  # NaN, or past the caller's bounds

    @classmethod
    def of(cls, law: RewardLaw, given: tuple[Any, ...], bounds: "Bounds") -> "Outcomes":
        """From (chain, time, reward, event), which broadcast together."""
        names = "chain", "time", "reward", "event"
        xp: Any = np if is_concrete(given) else jnp
        chain, time, reward, event = xp.broadcast_arrays(*map(real_array, given, names))
        unknown = xp.isnan(time) | xp.isnan(reward) | xp.isnan(event)
        for values, bound in zip((time, reward), bounds, strict=True):
            if bound is not None:
                unknown |= values > bound
        possible = (time == xp.floor(time)) & xp.isfinite(time) & xp.isfinite(reward)
        at_zero = possible & (time == 0) & (reward == 0)
        possible &= (
            ((reward == xp.floor(reward)) & (reward >= 0)) if law.is_discrete else reward > 0
        )
        wanted = possible & (reward <= law.largest_total(time)) & (time >= 1) & ~unknown

        def whole(x: AnyArray) -> AnyArray:
            return xp.where(wanted, xp.minimum(x, float(_HUGE)), 0).astype(int)

        reward = whole(reward) if law.is_discrete else xp.where(wanted, reward, 1.0)
        rows = Rows(*(x.ravel() for x in (chain.astype(int), whole(time), reward, event != 0)))
        return cls(rows, wanted, at_zero, unknown)


class Bounds(NamedTuple):
    """The caller's limits on outcomes, which give traced ones their sizes."""

    time: int | None
    reward: int | None

    @classmethod
    def of(cls, max_time: int | None, max_reward: int | None) -> "Bounds":
        """The checked arguments."""
        time = None if max_time is None else checked_count(max_time, "max_time", least=1)
        return cls(time, None if max_reward is None else checked_count(max_reward, "max_reward"))

    def for_traced(self, law: RewardLaw) -> tuple[int, int]:
        """Both limits, or an error if the law needs one that is missing."""
        reward = np.inf if self.reward is None else self.reward
        if self.time is not None:
            reward = min(float(law.largest_total(self.time)), reward) if law.is_discrete else 0  # type: ignore[arg-type]
        if self.time is None or reward == np.inf:
            raise ParameterError(
                "The outcomes are traced, so their size is not known: pass max_time and max_reward."
            )
        return self.time, int(reward)


@program()
def assemble(initial: Float[Array, "*batch d"], outcomes: Outcomes, found: Array) -> Array:
    """The log-probabilities of all the outcomes, given those of the wanted rows."""
    rows, wanted, at_zero, unknown = outcomes
    initial = initial.reshape(-1, initial.shape[-1])
    mass = jnp.where(rows.event, atom(initial)[rows.chain], initial.sum(1)[rows.chain])
    mass = jnp.where(at_zero, mass.reshape(wanted.shape), 0.0)
    rest = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
    return jnp.where(unknown, jnp.nan, jnp.where(wanted, found.reshape(wanted.shape), rest))
