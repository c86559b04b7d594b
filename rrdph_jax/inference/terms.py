"""The kinds of row that a likelihood sums over."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rrdph_jax import core
from rrdph_jax.arrays import AnyArray
from rrdph_jax.core import Chain, log_sum
from rrdph_jax.distributions.lattice import lattice_cells, lattice_log_prob
from rrdph_jax.fast import Plan
from rrdph_jax.fast.layout import Layout
from rrdph_jax.fast.plan import Fallback
from rrdph_jax.fast.windows import Windows, log_everyone, log_within
from rrdph_jax.models.family import ChainTable


class TermValue(NamedTuple):
    """Each row's log-probability and, if asked for, the gradient of their weighted sum."""

    log_prob: Float[Array, "*parts rows"]
    gradient: ChainTable | None


class Term(eqx.Module):
    """Distinct rows of one kind, with their summed weights. Padding has weight 0."""

    weights: Float[AnyArray, "*parts rows"]

    @abc.abstractmethod
    def log_probs(self, chains: ChainTable) -> Float[Array, " rows"]:
        """Each row's log-probability, differentiable in every way."""

    def evaluate(self, chains: ChainTable, fallback: Fallback, slope: bool) -> TermValue:
        """The same, with the gradient if `slope`. This need only be differentiable forward."""
        if not slope:
            return TermValue(self.log_probs(chains), None)
        log_prob, pull_back = jax.vjp(self.log_probs, chains)
        return TermValue(log_prob, pull_back(self.weights)[0])

    def unseen(self, chains: ChainTable) -> Float[Array, ""]:
        """A number whose slopes make the expected counts whole, where the rows' own are not."""
        return jnp.zeros(())

    def seconds(self) -> float:
        """About how long a value and gradient take on one core."""
        return 0.0

    def working_bytes(self) -> float:
        """About how much memory they need."""
        return 0.0

    def fallback_bytes(self) -> float:
        """About how much more they need if a row has to be rescued."""
        return 0.0


class Planned(Term):
    """Rows with a positive time, which a plan of `rrdph_jax.fast` computes."""

    plan: Plan

    def log_probs(self, chains: ChainTable) -> Array:
        return self.plan.log_probs(chains.table)

    def evaluate(self, chains: ChainTable, fallback: Fallback, slope: bool) -> TermValue:
        found = self.plan.evaluate(chains.table, self.weights if slope else None, fallback)
        if found.gradient is None:
            return TermValue(found.log_prob, None)
        return TermValue(found.log_prob, ChainTable(found.gradient, jnp.zeros(2)))

    def seconds(self) -> float:
        return self.plan.seconds()

    def working_bytes(self) -> float:
        return self.plan.working_bytes()

    def fallback_bytes(self) -> float:
        return self.plan.fallback_bytes()


class AtZero(Term):
    """Rows with time 0, of three kinds: censored, ended, and (impossibly) with a reward.

    Any other row that is known to be impossible counts as the third.
    """

    def log_probs(self, chains: ChainTable) -> Array:
        return _log(jnp.append(chains.start, 0.0))


class Divisors(Term):
    """For rows with an entry or a deadline: minus the log of the chance of being in the data.

    A divisor takes counts away from the E-step. For EM, each row therefore stands for 1 / divisor
    subjects, of whom all but itself were never seen (Dempster, Laird and Rubin, 1977).
    """

    chain: Int[AnyArray, "*parts chains"]
    windows: Windows
    layout: Layout = eqx.field(static=True)
    n_bits: int = eqx.field(static=True)

    def log_probs(self, chains: ChainTable) -> Array:
        within = log_within(self._chain(chains), self.windows, self.n_bits)
        never_started = core.log(jnp.where(self.windows.entry == 0, chains.start[1], 0.0))
        return jnp.where(self._binds, -log_sum(jnp.stack([within, never_started]), axis=0), 0.0)

    def unseen(self, chains: ChainTable) -> Array:
        everyone = jnp.exp(log_everyone(self._chain(chains), self.windows, self.n_bits))
        logs = jnp.where(self.weights > 0, jax.lax.stop_gradient(self.log_probs(chains)), 0.0)
        return jnp.sum(self.weights * self._binds * jnp.exp(logs) * (everyone + chains.start[1]))

    @property
    def _binds(self) -> AnyArray:
        return (self.windows.entry > 0) | ~self.windows.is_open

    def _chain(self, chains: ChainTable) -> Chain:
        return self.layout.unpack(chains.table[self.chain])

    def seconds(self) -> float:
        return 3e-8 * self.n_bits * self._cells()

    def working_bytes(self) -> float:
        return 8.0 * (4 + self.n_bits / self.layout.n_states) * self._cells()

    def _cells(self) -> int:
        size = self.layout.n_states + 1
        return size**3 * self.chain.shape[-1] + 2 * size**2 * self.weights.shape[-1]


class Totals(Term):
    """The rows of an MDPH."""

    totals: Int[AnyArray, "*parts rows k"]
    layout: Layout = eqx.field(static=True)
    rewards: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    bounds: tuple[int, ...] = eqx.field(static=True)

    def log_probs(self, chains: ChainTable) -> Array:
        initial, transition, exit, _ = self.layout.unpack(chains.table[0])
        paths = lattice_log_prob(initial, transition, exit, self.rewards, self.totals, self.bounds)
        zero = jnp.all(self.totals == 0, axis=1)
        never_started = chains.start[1]
        return jnp.where(zero, _log(never_started + jnp.exp(jnp.where(zero, paths, 0.0))), paths)

    def working_bytes(self) -> float:
        return 32.0 * lattice_cells(self.bounds) * (self.layout.n_states + 1)


def _log(p: Array) -> Array:
    return jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1.0, p)))
