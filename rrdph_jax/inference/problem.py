"""The log-likelihood of a data set as pure functions of arrays, which every method shares."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from rrdph_jax import core
from rrdph_jax.arrays import AnyArray
from rrdph_jax.fast.derivatives import Batching
from rrdph_jax.fast.plan import FALLBACK, Fallback
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.inference.terms import Divisors, Term, TermValue
from rrdph_jax.models.family import ChainTable, Link, Theta
from rrdph_jax.models.penalty import Penalty

Result = TypeVar("Result")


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
    by_side: bool = eqx.field(static=True)  # whether the table has a row for each chain and side

    def seconds(self) -> float:
        """About how long one evaluation takes on one core."""
        return sum(term.seconds() for term in self.terms)

    def working_bytes(self) -> float:
        """About how much memory one evaluation needs."""
        chains_and_slopes = 30.0 * 8 * sum(x.size for x in jax.tree.leaves(self.link))
        return chains_and_slopes + sum(term.working_bytes() for term in self.terms) + 1e5

    def fallback_bytes(self) -> float:
        """About how much more it needs if a row has to be rescued."""
        return max(term.fallback_bytes() for term in self.terms)

    def batching(self) -> Batching:
        """How many evaluations go side by side under a caller's `vmap`."""
        return Batching(self.schedule.batch_size(self.working_bytes()))

    def log_probs(self, probabilities: PyTree) -> Float[Array, " rows"]:
        """The terms' log-probabilities end to end, differentiable in every way."""
        chains = self._chains(probabilities)
        log_probs = self._for_each_term(lambda term, chains: term.log_probs(chains), chains)
        return jnp.concatenate([parts.ravel() for parts in log_probs])

    def evaluate(
        self, probabilities: PyTree, fallback: Fallback = FALLBACK, slope: bool = True
    ) -> Evaluation:
        """One pass over the rows. The gradient is None without `slope`, and NaN if a row is."""

        def value_of(term: Term, chains: ChainTable) -> TermValue:
            return term.evaluate(chains, fallback, slope)

        chains, pull_back = jax.vjp(self._chains, probabilities)
        values = self._for_each_term(value_of, chains)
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
            results = [function(term, chains) for term in jax.tree.map(lambda x: x[0], terms)]
            if self.mesh is None:
                return jax.tree.map(lambda x: x[None], results)
            return jax.lax.all_gather(results, self.mesh.axis_names[0])

        # Rows that a caller's jit has made constants would otherwise be folded, which is slow.
        terms = jax.lax.optimization_barrier(self.terms)
        if self.mesh is None:
            return own_part(terms, chains)
        whole, split = PartitionSpec(), PartitionSpec(*self.mesh.axis_names)
        sharded = jax.shard_map(
            own_part, mesh=self.mesh, in_specs=(split, whole), out_specs=whole, check_vma=False
        )
        return sharded(terms, chains)


class Score(NamedTuple):
    """The log-likelihood less any penalty, its gradient along the basis, and expected counts."""

    value: Float[Array, ""]
    gradient: Float[Array, " r"]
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
    return Score(value, gradient @ problem.basis, counts)


def information(
    problem: Problem, theta: Theta, fallback: Fallback = FALLBACK
) -> Float[Array, "r r"]:
    """The observed information along the basis: minus the Hessian, by forward differentiation."""
    return information_along(problem, theta, jnp.arange(problem.basis.shape[1]), fallback)


def information_along(
    problem: Problem, theta: Theta, columns: Int[Array, " k"], fallback: Fallback
) -> Float[Array, "k k"]:
    """The same along some of the basis's columns."""

    def column(direction: Array) -> Array:
        return jax.jvp(lambda x: score(problem, x, fallback).gradient, (theta,), (direction,))[1]

    hessian = jax.lax.map(column, jnp.asarray(problem.basis).T[columns])[:, columns]
    return -(hessian + hessian.T) / 2
