"""A Markov chain that runs until it is absorbed, and the Inertia-Escalation Model's chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rrdph_jax.support import AnyArray


class Chain(NamedTuple):
    """The paper's equation 1: π, T and t = e - T e, on d transient states.

    The exits are stored, since the subtraction would lose a tiny one.

    Attributes:
        initial: π, the chance of starting in each state. What it lacks of 1 is an atom at time 0.
        transition: T, the chance of a move from each state to each.
        exit: t, the chance of being absorbed after a visit to each state.
        law: The law of a visit's reward, where one is kept with the chain.
        others: The laws of any further rewards. Given the path, all the rewards are independent.
        ages: On the host, for moves that change with age: those of the visits to come. T and t are
            then the ones that follow the last visit so far.
    """

    initial: Any
    transition: Any
    exit: Any
    law: Any = None
    others: tuple[Any, ...] = ()
    ages: Any = None

    @property
    def laws(self) -> tuple[Any, ...]:
        """The law of each reward."""
        return self.law, *self.others

    def closing(self, event: ArrayLike) -> Float[Array, "d ..."]:
        """The chance of what follows the last visit: t if the chain ended, and T e if censored."""
        return jnp.where(event, self.exit, self.transition.sum(1))

    def take(self, chosen: ArrayLike) -> "Chain":
        """Of chains stacked along a first axis, those at these positions."""
        return jax.tree.map(lambda x: x[chosen], self)


def atom(initial: Float[AnyArray, "*chains d"]) -> Float[Array, "*chains"]:
    """The chance of a time of 0, which is 1 - Σ π. Where that is only rounding, it is exactly 0."""
    rest = 1 - jnp.sum(initial, axis=-1)
    rounding = (initial.shape[-1] + 16) * jnp.finfo(rest.dtype).eps
    is_noise = (rest >= -max(rounding, 1e-10)) & (rest <= rounding)
    # Only the value is noise: the derivative is still that of 1 - Σ π.
    return rest - jax.lax.stop_gradient(jnp.where(is_noise, rest, 0.0))


def both(probability: ArrayLike) -> Float[Array, "2 ..."]:
    """(p, 1 - p). A choice is passed as such a pair, so that either side may be tiny."""
    return jnp.stack([jnp.asarray(probability), 1 - jnp.asarray(probability)])


def iem_chain(
    inertia: Float[Array, "2 ..."], escalation: Float[Array, "2 ..."], n_levels: int
) -> Chain:
    """The paper's equation 7. The chain starts at level 1, and ends on leaving either end.

        T[j, j] = ν        T[j, j + 1] = (1 - ν) η        T[j, j - 1] = (1 - ν) (1 - η)

    Args:
        inertia: (ν, 1 - ν), each a number or one for each level.
        escalation: (η, 1 - η), each a number or one for each level.
        n_levels: d.
    """
    (stay, move), (up, down) = inertia, escalation
    stay, rise, fall = (jnp.broadcast_to(x, n_levels) for x in (stay, move * up, move * down))
    same, above, below = (np.eye(n_levels, k=k) for k in (0, 1, -1))
    transition = stay[:, None] * same + rise[:, None] * above + fall[:, None] * below
    bottom, top = same[0], same[-1]
    return Chain(jnp.asarray(bottom), transition, fall * bottom + rise * top)
