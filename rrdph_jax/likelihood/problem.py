"""The log-likelihood of a data set as pure functions of arrays, which every method shares."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.models.family import ChainTable, Link, Theta
from rrdph_jax.recursions.chain import Layout, Table
from rrdph_jax.recursions.lattice import lattice_log_prob
from rrdph_jax.routes import running
from rrdph_jax.routes.plan import Plan
from rrdph_jax.routes.running import FULL, Effort


class Term(eqx.Module):
    """Distinct rows of one kind, with their summed weights. Padding has weight 0."""

    weights: Float[Any, " rows"]

    @abc.abstractmethod
    def log_probs(self, chains: ChainTable) -> Float[Array, " rows"]:
        """Each row's log-probability, differentiable in every way."""

    def evaluate(
        self, chains: ChainTable, effort: Effort, slope: bool
    ) -> tuple[Array, ChainTable | None]:
        """Each row's log-probability and, if asked for, the gradient of the weighted sum."""
        if not slope:
            return self.log_probs(chains), None
        log_prob, pull_back = jax.vjp(self.log_probs, chains)
        return log_prob, pull_back(self.weights)[0]


class Planned(Term):
    """Rows with a positive time. Those of a `silent` term count through their time alone."""

    plan: Plan
    silent: bool = eqx.field(static=True)

    def _table(self, chains: ChainTable) -> Table:
        if not self.silent:
            return chains.table
        chain = self.plan.layout.unpack(chains.table)
        return self.plan.layout.pack(chain._replace(law=chain.law.silenced()))

    def log_probs(self, chains: ChainTable) -> Array:
        return running.log_probs(self._table(chains), self.plan)

    def evaluate(
        self, chains: ChainTable, effort: Effort, slope: bool
    ) -> tuple[Array, ChainTable | None]:
        table, pull_back = jax.vjp(self._table, chains)
        log_prob, gradient = running.evaluate(
            table, self.plan, self.weights if slope else None, effort
        )
        return log_prob, pull_back(gradient)[0] if slope else None


class AtZero(Term):
    """Rows with time 0, of three kinds: censored, ended, and (impossibly) with a reward."""

    def log_probs(self, chains: ChainTable) -> Array:
        return _log(jnp.append(chains.start, 0.0))


class Totals(Term):
    """The rows of an MDPH."""

    totals: Int[Any, "rows k"]
    layout: Layout = eqx.field(static=True)
    rewards: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    bounds: tuple[int, ...] = eqx.field(static=True)

    def log_probs(self, chains: ChainTable) -> Array:
        chain = self.layout.unpack(chains.table[0])
        paths = lattice_log_prob(*chain[:3], self.rewards, self.totals, self.bounds)
        zero: Bool[Array, " rows"] = (self.totals == 0).all(1)
        return jnp.where(zero, _log(chains.start[1] + jnp.exp(jnp.where(zero, paths, 0.0))), paths)


def _log(p: Array) -> Array:
    return jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1.0, p)))


class Problem(eqx.Module):
    """One data set under one model. Each term has a first axis of parts, a part to a device."""

    link: Link
    terms: tuple[Term, ...]
    basis: Float[Any, "p r"]
    n_obs: Float[Any, ""]
    mesh: Mesh | None = eqx.field(static=True)

    def seconds(self) -> float:
        """About how long one evaluation takes on one core."""
        return sum(term.plan.seconds() for term in self.terms if isinstance(term, Planned))

    def working_bytes(self) -> float:
        """About how much memory one evaluation needs."""
        plans = [term.plan for term in self.terms if isinstance(term, Planned)]
        history = sum(plan.history_bytes() for plan in plans)
        return 30.0 * sum(x.nbytes for x in jax.tree.leaves(self)) + history + 1e7

    def _over_parts(self, function: Any, chains: ChainTable) -> Any:
        """Apply function(terms, chains) to each part, and stack the results."""

        def one(terms: Any, chains: ChainTable) -> Any:
            result = function(jax.tree.map(lambda x: x[0], terms), chains)
            if self.mesh is None:
                return jax.tree.map(lambda x: x[None], result)
            return jax.lax.all_gather(result, self.mesh.axis_names[0])

        # Rows that a caller's jit has made constants would otherwise be folded, which is slow.
        terms = jax.lax.optimization_barrier(self.terms)
        if self.mesh is None:
            return one(terms, chains)
        whole, split = PartitionSpec(), PartitionSpec(*self.mesh.axis_names)
        sharded = jax.shard_map(
            one, mesh=self.mesh, in_specs=(split, whole), out_specs=whole, check_vma=False
        )
        return sharded(terms, chains)

    def log_probs(self, probabilities: Any) -> Float[Array, " rows"]:
        """The terms' log-probabilities end to end, differentiable in every way."""
        chains = self.link.chains(probabilities)
        parts = self._over_parts(lambda terms, c: [term.log_probs(c) for term in terms], chains)
        return jnp.concatenate([part.ravel() for part in parts])

    def evaluate(
        self, probabilities: Any, effort: Effort = FULL, slope: bool = True
    ) -> tuple[Float[Array, ""], Float[Array, " rows"], Any]:
        """The log-likelihood, its terms end to end, and its gradient in the probabilities."""
        chains, pull_back = jax.vjp(self.link.chains, probabilities)
        parts = self._over_parts(
            lambda terms, c: [term.evaluate(c, effort, slope) for term in terms], chains
        )
        log_prob = jnp.concatenate([part[0].ravel() for part in parts])
        weights = jnp.concatenate([term.weights.ravel() for term in self.terms])
        total = jnp.sum(jnp.where(weights > 0, log_prob, 0.0) * weights)
        if not slope:
            return total, log_prob, None
        gradient = jax.tree.map(lambda *x: sum(g.sum(0) for g in x), *(part[1] for part in parts))
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isnan(total), jnp.nan, g), gradient)
        return total, log_prob, pull_back(gradient)[0]


class Score(NamedTuple):
    """The log-likelihood, its gradient along the basis, and the E-step's expected counts."""

    value: Float[Array, ""]
    gradient: Float[Array, " r"]
    counts: Any


def score(problem: Problem, theta: Theta, effort: Effort = FULL) -> Score:
    """One pass over the data. An event's expected count is p dl/dp, so EM needs no other."""
    probabilities, pull_back = jax.vjp(problem.link.probabilities, theta)
    value, _, slopes = problem.evaluate(probabilities, effort)
    counts = jax.tree.map(jnp.multiply, probabilities, slopes)
    return Score(value, pull_back(slopes)[0] @ problem.basis, counts)


def information(problem: Problem, theta: Theta, effort: Effort = FULL) -> Float[Array, "r r"]:
    """The observed information along the basis: minus the Hessian, by forward differentiation."""

    def column(direction: Array) -> Array:
        return jax.jvp(lambda x: score(problem, x, effort).gradient, (theta,), (direction,))[1]

    hessian = jax.lax.map(column, problem.basis.T)
    return -(hessian + hessian.T) / 2
