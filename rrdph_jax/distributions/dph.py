"""The discrete phase-type distribution."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from rrdph_jax.core import atom, moments
from rrdph_jax.distributions.checks import PhaseType, checked_chain, checked_rewards
from rrdph_jax.distributions.sampling import sample_visits, total_rewards
from rrdph_jax.distributions.time_law import TimeLaw, time_law, time_quantile
from rrdph_jax.support import LimitError, checked_count, is_concrete, real_array

# Enough squarings for any 64-bit integer. Those that no outcome needs are skipped.
_DEFAULT_BITS = 64
# A dense transition matrix of this many states takes 200 MB.
_MAX_STATES = 5000


class DPH(PhaseType):
    """The number of visits τ that a Markov chain makes before it is absorbed.

    `initial` may sum to less than 1; the rest is an atom at zero. `exit` defaults to what the
    rows of `transition` lack of 1. Pass it when exits are too small to survive that subtraction.

    Methods broadcast over outcomes, which may be traced. `max_time` is optional: it shortens the
    compiled loop, and a time past it gives NaN.

    Args:
        initial: The chance of starting in each state, shaped (d,).
        transition: The chances of the moves, shaped (d, d).
        exit: The chance of ending after each state, shaped (d,).

    Raises:
        ParameterError: A shape is wrong, a number is no probability, or the chain may never end.

    Example:
        >>> dph = rr.DPH([1.0], [[0.5]])
        >>> dph.prob(np.array([1, 2])).tolist(), float(dph.mean())
        ([0.5, 0.25], 2.0)
    """

    def __init__(self, initial: Any, transition: Any, *, exit: Any = None) -> None:
        self.initial, self.transition, self.exit = checked_chain(initial, transition, exit)

    def log_prob(self, n: Any, *, max_time: int | None = None) -> Float[Array, "*batch"]:
        """log P(τ = n): -inf for an impossible outcome, and finite otherwise."""
        return self._law(n, max_time).log_prob

    def prob(self, n: Any, *, max_time: int | None = None) -> Float[Array, "*batch"]:
        """P(τ = n)."""
        return self._law(n, max_time).prob

    def cdf(self, n: Any, *, max_time: int | None = None) -> Float[Array, "*batch"]:
        """P(τ <= n)."""
        return self._law(n, max_time).cdf

    def survival(self, n: Any, *, max_time: int | None = None) -> Float[Array, "*batch"]:
        """P(τ > n)."""
        return self._law(n, max_time).survival

    def log_survival(self, n: Any, *, max_time: int | None = None) -> Float[Array, "*batch"]:
        """log P(τ > n)."""
        return self._law(n, max_time).log_survival

    def hazard(self, n: Any, *, max_time: int | None = None) -> Float[Array, "*batch"]:
        """P(τ = n | τ >= n). It is NaN past the end of the support, where nothing is at risk."""
        return self._law(n, max_time).hazard

    def quantile(self, p: Any) -> Float[Array, "*batch"]:
        """The least n with `cdf(n) >= p`, as a float: inf if there is none, NaN outside [0, 1]."""
        p = jnp.asarray(real_array(p, "p"), float)
        return time_quantile(*self._chain, atom(self.initial), p)

    def mean(self) -> Float[Array, ""]:
        """E[τ]."""
        return self.factorial_moment(1)

    def variance(self) -> Float[Array, ""]:
        """Var[τ]."""
        return moments.reward_moments(*self._chain, jnp.ones((self.n_states, 1)))[1][0, 0]

    def factorial_moment(self, k: int) -> Float[Array, ""]:
        """E[τ (τ-1) ... (τ-k+1)]."""
        return moments.factorial_moment(*self._chain, checked_count(k, "k"))

    def pgf(self, z: Any) -> Inexact[Array, "*batch"]:
        """E[z^τ]. Outside the radius of convergence it is inf for positive z, and NaN otherwise."""
        factors = jnp.asarray(z)[..., None] * jnp.ones(self.n_states)
        return moments.weighted_pgf(*self._chain, factors)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Int[Array, "*shape"]:
        """Draw times, each from a chain that runs until it ends."""
        return total_rewards(sample_visits(key, *self._chain, shape), np.ones(self.n_states, int))

    def reward_transform(self, rewards: Any) -> "DPH":
        """The law of the total reward when a visit to state j earns the integer `rewards[j]`.

        It has `sum(rewards)` states, so `rewards` must be concrete. Zeros are allowed.
        """
        counts = checked_rewards(rewards, self.n_states, ndim=1)
        size = sum(counts.tolist())
        if size == 0:
            return DPH([0.0], [[0.0]])
        if size > _MAX_STATES:
            raise LimitError(
                f"these rewards need {size:,} states, and the limit is {_MAX_STATES:,}; "
                "count them in a coarser unit"
            )
        initial, transition, exit = _stretched(*self._chain, tuple(counts.tolist()))
        return DPH(initial, transition, exit=exit)

    def to_numpyro(self, *, max_time: int | None = None) -> Any:
        """This law as a NumPyro distribution."""
        from rrdph_jax.distributions.numpyro_adapter import DPHSite

        return DPHSite(self, max_time)

    def _law(self, n: Any, max_time: int | None) -> TimeLaw:
        n = real_array(n, "n")
        if max_time is not None:
            limit = float(checked_count(max_time, "max_time"))
        else:
            limit = 2.0**_DEFAULT_BITS
            if is_concrete(n):
                limit = max(limit, float(n[np.isfinite(n)].max(initial=0)))
        bits = math.frexp(limit)[1]
        return time_law(*self._chain, atom(self.initial), jnp.asarray(n, float), limit, bits)


@partial(jax.jit, static_argnames="counts")
def _stretched(
    initial: Array, transition: Array, exit: Array, counts: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Fold away the states that earn nothing, and make each other a row of `counts[j]` states."""
    lengths = np.array(counts)
    silent, earning = np.flatnonzero(lengths == 0), np.flatnonzero(lengths)
    kept = np.append(earning, exit.size)
    moves = jnp.block([[transition, exit[:, None]], [initial, jnp.zeros(1)]])
    folded = moves[np.ix_(kept, kept)]
    if silent.size:
        onward = moves[np.ix_(silent, kept)]
        within = moves[np.ix_(silent, silent)]
        fundamental, traps = moments.fundamental_matrix(within, onward.sum(axis=1))
        detours = moves[np.ix_(kept, silent)] @ fundamental
        folded += detours @ onward
        # A state from which the chain can be trapped is never reached, but its row must sum to 1.
        lost = jax.lax.stop_gradient(1 - folded[:-1].sum(axis=1))
        trapping = jnp.any(traps & (detours[:-1] > 0), axis=1)
        folded = folded.at[:-1, -1].add(jnp.where(trapping, jnp.maximum(lost, 0), 0))

    size = lengths.sum()
    last = np.cumsum(lengths[earning]) - 1
    first = last - lengths[earning] + 1
    stretched = jnp.eye(size, k=1).at[last].set(0).at[np.ix_(last, first)].set(folded[:-1, :-1])
    zeros = jnp.zeros(size)
    return zeros.at[first].set(folded[-1, :-1]), stretched, zeros.at[last].set(folded[:-1, -1])
