"""The log-likelihood of a data set as pure functions of arrays, which every method shares.

A `Problem` is a sum of terms, one for each kind of row that the data have.
"""

import abc
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from rrdph_jax import core
from rrdph_jax.core import Chain, log_sum
from rrdph_jax.distributions import lattice_cells, lattice_log_prob
from rrdph_jax.fast import (
    FALLBACK,
    IN_TURN,
    Batching,
    Fallback,
    Layout,
    Plan,
    Schedule,
    Windows,
    log_everyone,
    log_within,
)
from rrdph_jax.models import ChainTable, Link, Penalty, Theta
from rrdph_jax.support import AnyArray

Result = TypeVar("Result")

DIFFERENCE_STEP = 2e-5  # in logits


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
        """The log-probabilities, with their gradient if `slope`. Only forward mode need work."""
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
        """About how much memory a value and gradient need."""
        return 0.0

    def fallback_bytes(self) -> float:
        """About how much more memory is needed if a row needs the fallback."""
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
        return 3e-8 * (self.n_bits * self._cells() + self._cells_of_lead_in())

    def working_bytes(self) -> float:
        d = self.layout.n_states
        return 8.0 * ((4 + self.n_bits / d) * self._cells() + 2 * self._cells_of_lead_in() / d)

    def _cells_of_lead_in(self) -> int:
        return (self.layout.n_states + 1) ** 2 * math.prod(self.windows.lead_in.shape[-2:])

    def _cells(self) -> int:
        size = self.layout.n_states + 1
        return size**3 * self.chain.shape[-1] + 2 * size**2 * self.weights.shape[-1]


class LatticeRows(Term):
    """The rows of an MDPH."""

    totals: Int[AnyArray, "*parts rows k"]
    layout: Layout = eqx.field(static=True)
    rewards: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    bounds: tuple[int, ...] = eqx.field(static=True)

    def log_probs(self, chains: ChainTable) -> Array:
        initial, transition, exit, *_ = self.layout.unpack(chains.table[0])
        paths = lattice_log_prob(initial, transition, exit, self.rewards, self.totals, self.bounds)
        zero = jnp.all(self.totals == 0, axis=1)
        never_started = chains.start[1]
        return jnp.where(zero, _log(never_started + jnp.exp(jnp.where(zero, paths, 0.0))), paths)

    def working_bytes(self) -> float:
        return 32.0 * lattice_cells(self.bounds) * (self.layout.n_states + 1)


def _log(p: Array) -> Array:
    return jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1.0, p)))


class Evaluation(NamedTuple):
    """The log-likelihood, its terms end to end, and its gradient in the probabilities."""

    total: Float[Array, ""]
    log_prob: Float[Array, " rows"]
    slopes: PyTree


class Problem(eqx.Module):
    """One data set under one model. Each term has a first axis of parts, a part to a device."""

    link: Link
    terms: tuple[Term, ...]
    basis: Float[AnyArray, "*datasets p r"]
    n_obs: Float[ArrayLike, "*datasets"]
    penalty: Penalty | None  # for `score` alone
    schedule: Schedule = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    by_side: bool = eqx.field(static=True)  # whether the table comes once for each side

    def seconds(self) -> float:
        """About how long one evaluation takes on one core."""
        return sum(term.seconds() for term in self.terms)

    def working_bytes(self) -> float:
        """About how much memory one evaluation needs."""
        chains_and_slopes = 30.0 * 8 * sum(x.size for x in jax.tree.leaves(self.link))
        return chains_and_slopes + sum(term.working_bytes() for term in self.terms) + 1e5

    def fallback_bytes(self) -> float:
        """About how much more it needs if a row needs the fallback."""
        return max(term.fallback_bytes() for term in self.terms)

    def batching(self) -> Batching:
        """How many evaluations go side by side under a caller's `vmap`."""
        return Batching(self.schedule.batch_size(self.working_bytes()))

    def columns(self) -> Batching:
        """How many columns of the Hessian go side by side."""
        return self.batching().of_columns(self.basis.shape[-1])

    def log_probs(self, probabilities: PyTree) -> Float[Array, " rows"]:
        """The terms' log-probabilities end to end, differentiable in every way."""
        chains = self._chains(probabilities)
        log_probs = self._for_each_term(lambda term, chains: term.log_probs(chains), chains)
        return jnp.concatenate([parts.ravel() for parts in log_probs])

    def evaluate(
        self, probabilities: PyTree, fallback: Fallback = FALLBACK, slope: bool = True
    ) -> Evaluation:
        """One pass over the rows. The gradient is None without `slope`, and NaN if a row is."""
        chains, pull_back = jax.vjp(self._chains, probabilities)
        values = self._for_each_term(lambda term, x: term.evaluate(x, fallback, slope), chains)
        log_prob = jnp.concatenate([value.log_prob.ravel() for value in values])
        weights = jnp.concatenate([term.weights.ravel() for term in self.terms])
        total = jnp.sum(jnp.where(weights > 0, log_prob, 0.0) * weights)
        if not slope:
            return Evaluation(total, log_prob, None)

        def summed(*of_each_term: Array) -> Array:
            return jnp.where(jnp.isnan(total), jnp.nan, sum(parts.sum(0) for parts in of_each_term))

        gradient = jax.tree.map(summed, *(value.gradient for value in values))
        return Evaluation(total, log_prob, pull_back(gradient)[0])

    def whole_counts(self, counts: PyTree, theta: Theta) -> PyTree:
        """The expected counts, with those of the subjects whom an entry or a deadline kept out."""
        if not any(isinstance(term, Divisors) for term in self.terms):
            return counts

        def unseen(probabilities: PyTree) -> Array:
            chains = self._chains(probabilities)
            return jnp.sum(jnp.stack(self._for_each_term(lambda term, x: term.unseen(x), chains)))

        probabilities = self.link.probabilities(theta)
        slopes = jax.grad(unseen)(probabilities)
        return jax.tree.map(lambda seen, p, slope: seen + p * slope, counts, probabilities, slopes)

    def _chains(self, probabilities: PyTree) -> ChainTable:
        return (self.link.chains_by_side if self.by_side else self.link.chains)(probabilities)

    def _for_each_term(
        self, function: Callable[[Term, ChainTable], Result], chains: ChainTable
    ) -> list[Result]:
        """Each term's result, with those of its parts stacked along a first axis."""

        def own_part(terms: tuple[Term, ...], chains: ChainTable) -> list[Result]:
            own = jax.tree.map(lambda x: x[0], terms)
            results = list(map(function, own, itertools.repeat(chains)))
            if self.mesh is None:
                return jax.tree.map(lambda x: x[None], results)
            return jax.lax.all_gather(results, self.mesh.axis_names[0])

        # Rows that a caller's jit has made constants would otherwise be folded, which is slow.
        return split_over(self.mesh, own_part)(jax.lax.optimization_barrier(self.terms), chains)


def split_over(mesh: Mesh | None, function: Callable[..., Result]) -> Callable[..., Result]:
    """function(parts, whole), with `parts` split over any mesh. It must gather its own result."""
    if mesh is None:
        return function
    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=whole, check_vma=False
    )


class Score(NamedTuple):
    """The log-likelihood less any penalty, its gradient, and the expected counts."""

    value: Float[Array, ""]
    gradient: Float[Array, " r"]  # along the basis
    gradient_in_theta: Theta
    counts: PyTree


def score(problem: Problem, theta: Theta, fallback: Fallback = FALLBACK) -> Score:
    """One pass over the data. An event's expected count is p dl/dp, so EM needs no other."""
    probabilities, pull_back = jax.vjp(problem.link.probabilities, theta)
    value, _, slopes = problem.evaluate(probabilities, fallback)
    counts = core.e_step(probabilities, slopes)
    (gradient,) = pull_back(slopes)
    if problem.penalty is not None:
        loss, loss_gradient = jax.value_and_grad(problem.penalty.at)(theta)
        value -= loss
        gradient -= loss_gradient
    return Score(value, gradient @ problem.basis, gradient, counts)


def information(
    problem: Problem, theta: Theta, fallback: Fallback = FALLBACK
) -> Float[Array, "r r"]:
    """Minus the Hessian along the basis, with as many columns side by side as there is room for."""
    every = jnp.arange(problem.basis.shape[1])
    return information_along(every, problem, theta, fallback, problem.columns())


def information_along(
    columns: Array, problem: Problem, theta: Theta, fallback: Fallback, batching: Batching = IN_TURN
) -> Float[Array, "k k"]:
    """Minus the Hessian along some columns of the basis, by forward differentiation."""

    def column(direction: Array) -> Array:
        return jax.jvp(lambda x: score(problem, x, fallback).gradient, (theta,), (direction,))[1]

    hessian = batching.map(column, jnp.asarray(problem.basis).T[columns])[:, columns]
    return -(hessian + hessian.T) / 2


def differenced_information(problem: Problem, theta: Theta) -> Float[Array, "r r"]:
    """`information` by central differences, which compile in half the time. It is not symmetric."""
    steps = DIFFERENCE_STEP * jnp.concatenate([-problem.basis.T, problem.basis.T])
    before, after = jnp.split(jax.lax.map(lambda x: score(problem, theta + x).gradient, steps), 2)
    return (before - after) / (2 * DIFFERENCE_STEP)
