"""The multivariate discrete phase-type distribution."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from rrdph_jax.core import atom, moments
from rrdph_jax.distributions import wide
from rrdph_jax.distributions.checks import PhaseType, checked_chain, checked_rewards
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.lattice import lattice_cells, lattice_prob
from rrdph_jax.distributions.sampling import sample_visits, total_rewards
from rrdph_jax.support import ParameterError, checked_count, is_concrete, program, real_array

# A lattice of up to this many cell-states takes less time to run than another takes to compile.
_CHEAP_CELL_STATES = 2**20

MaxReward = int | Sequence[int] | None


class MDPH(PhaseType):
    """The k totals Y that a Markov chain earns, `rewards[j]` on each visit to state j.

    `rewards` is a concrete (states, k) table of non-negative integers. It is structure, not a
    parameter, so it is kept as the static `reward_rows`. The other arguments are those of `DPH`.

    Traced outcomes need `max_reward`, one integer or one a column; an outcome past it gives NaN.

    Args:
        initial: The chance of starting in each state, shaped (d,).
        transition: The chances of the moves, shaped (d, d).
        rewards: Whole numbers, shaped (d, k).
        exit: The chance of ending after each state, shaped (d,).

    Raises:
        ParameterError: A shape is wrong, a number is no probability, or the chain may never end.

    Example:
        >>> rr.MDPH([1.0], [[0.5]], [[1, 3]]).mean().tolist()
        [2.0, 6.0]
    """

    reward_rows: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, initial: Any, transition: Any, rewards: Any, *, exit: Any = None) -> None:
        self.initial, self.transition, self.exit = checked_chain(initial, transition, exit)
        table = checked_rewards(rewards, self.initial.size, ndim=2)
        self.reward_rows = tuple(map(tuple, table.tolist()))

    @property
    def rewards(self) -> Int[np.ndarray, "d k"]:
        """The rewards as a NumPy array, which stays concrete under `jit`."""
        return np.array(self.reward_rows)

    @property
    def n_rewards(self) -> int:
        """The number of totals, k."""
        return len(self.reward_rows[0])

    def log_prob(self, y: Any, *, max_reward: MaxReward = None) -> Float[Array, "*batch"]:
        """log P(Y = y) for y of shape (..., k): -inf if impossible, and finite otherwise."""
        return self._mass(y, max_reward)[1]

    def prob(self, y: Any, *, max_reward: MaxReward = None) -> Float[Array, "*batch"]:
        """P(Y = y) for y of shape (..., k)."""
        return self._mass(y, max_reward)[0]

    def mean(self) -> Float[Array, " k"]:
        """E[Y]."""
        return moments.reward_moments(*self._chain, jnp.asarray(self.rewards, float))[0]

    def covariance(self) -> Float[Array, "k k"]:
        """Cov[Y]."""
        return moments.reward_moments(*self._chain, jnp.asarray(self.rewards, float))[1]

    def marginal(self, j: int) -> DPH:
        """The law of the total in column j."""
        k = self.n_rewards
        if checked_count(j, "j", least=-k) >= k:
            raise ParameterError(f"j: expected a column from 0 to {k - 1}, got {j}")
        time = DPH(self.initial, self.transition, exit=self.exit)
        return time.reward_transform(self.rewards[:, j])

    def pgf(self, z: Any) -> Inexact[Array, "*batch"]:
        """E[Π z_j^Y_j] for z of shape (..., k). Where that diverges it is inf, or NaN if signed."""
        z = jnp.asarray(z) * 1.0
        self._check_columns(z, "z")
        return moments.weighted_pgf(*self._chain, _monomials(z, self.reward_rows))

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Int[Array, "*shape k"]:
        """Draw totals, each from a chain that runs until it ends."""
        return total_rewards(sample_visits(key, *self._chain, shape), self.rewards)

    def to_numpyro(self, *, max_reward: MaxReward = None) -> Any:
        """This law as a NumPyro distribution."""
        from rrdph_jax.distributions.numpyro_adapter import MDPHSite

        return MDPHSite(self, max_reward)

    def _check_columns(self, values: Any, name: str) -> None:
        if values.shape[-1:] != (self.n_rewards,):
            raise ParameterError(
                f"{name}: expected shape (..., {self.n_rewards}), got {values.shape}"
            )

    def _mass(self, y: Any, max_reward: MaxReward) -> tuple[Array, Array]:
        y = real_array(y, "y")
        self._check_columns(y, "y")
        bounds = self._bounds(y, max_reward)
        paths = lattice_prob(*self._chain, self.reward_rows, y, bounds)
        return _with_atom(paths, self.initial, jnp.asarray(y, float))

    def _bounds(self, y: Any, max_reward: MaxReward) -> list[int]:
        limits = None if max_reward is None else _checked_limits(max_reward, self.n_rewards)
        if not is_concrete(y):
            if limits is None:
                raise ParameterError("max_reward: expected a bound for traced outcomes, got None")
            return limits
        rows = y.reshape(-1, self.n_rewards)
        wanted = np.isfinite(rows) & (rows >= 0) & (rows == np.floor(rows))
        if limits is not None:
            wanted &= rows <= np.array(limits, float)
        bounds = [int(top) for top in rows[wanted.all(axis=1)].max(axis=0, initial=0)]
        # Rounding up lets outcomes of a similar size share one compiled kernel.
        rounded = [2 ** max(bound.bit_length(), 4) - 1 for bound in bounds]
        if lattice_cells(rounded) * self.n_states <= _CHEAP_CELL_STATES:
            bounds = rounded
        return bounds if limits is None else list(map(min, bounds, limits))


def _checked_limits(max_reward: Any, k: int) -> list[int]:
    several = isinstance(max_reward, Sequence) or np.ndim(max_reward) > 0
    limits = max_reward if several else [max_reward] * k
    if len(limits) != k:
        raise ParameterError(f"max_reward: expected one integer or {k}, got {len(limits)}")
    return [checked_count(limit, "max_reward") for limit in limits]


@program()
def _with_atom(paths: wide.Wide, initial: Array, y: Array) -> tuple[Array, Array]:
    at_zero = wide.where(jnp.all(y == 0, axis=-1), wide.from_float(atom(initial)), wide.zeros(()))
    mass = wide.add(paths, at_zero)
    return wide.to_float(mass), wide.log(mass)


@program("rows")
def _monomials(z: Array, rows: tuple[tuple[int, ...], ...]) -> Array:
    # Static powers have finite derivatives at z = 0, which array powers do not.
    terms = [math.prod(z[..., j] ** power for j, power in enumerate(row)) for row in rows]
    return jnp.stack(terms, axis=-1)
