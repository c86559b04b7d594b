"""Moments and generating functions of a chain's visits. An atom at zero counts in each."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from rrdph_jax.core.chain import atom


@jax.jit
def fundamental_matrix(
    transition: Inexact[Array, "d d"], exit: Inexact[Array, " d"]
) -> tuple[Inexact[Array, "d d"], Bool[Array, " d"]]:
    """N = I + T + T^2 + ..., where `exit` is 1 - T 1, and the states at which the sum diverges.

    States are eliminated in turn. A small pivot 1 - T_kk is found as the sum of the ways out of
    state k, so tiny exits keep their accuracy. A row of N is finite but meaningless if it is
    positive at a divergent state; the other rows are right.
    """
    d = exit.size
    columns = jnp.arange(d + 1)

    def eliminate(paths: Array, k: Array) -> tuple[Array, Array]:
        gap = 1 - paths[k, k]
        pivot = jnp.where(jnp.abs(gap) < 0.25, jnp.where(columns > k, paths[k], 0).sum(), gap)
        divergent = pivot.real <= 0
        return paths + jnp.outer(paths[:, k], paths[k] / jnp.where(divergent, 1, pivot)), divergent

    paths, divergent = jax.lax.scan(eliminate, jnp.column_stack([transition, exit]), columns[:d])
    return jnp.eye(d) + paths[:, :d], divergent


@jax.jit
def reward_moments(
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    rewards: Float[Array, "d k"],
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The mean and covariance of the total of `rewards[state]` over all visits.

    With h = N R the expected total from each state, the mean is π h. The covariance adds up
    Cov(h[next state]) over the start and every visit: a sum of squares, which stays accurate
    where E[Y²] - E[Y]² would cancel.
    """
    fundamental, visits = _expected_visits(initial, transition, exit)
    ahead = jnp.pad(fundamental @ rewards, ((0, 1), (0, 0)))
    moves = jnp.block([[transition, exit[:, None]], [initial, atom(initial)]])
    deviations = ahead - (moves @ ahead)[:, None]
    counts = jnp.append(visits, 1.0)[:, None] * moves
    return visits @ rewards, jnp.einsum("ij,ija,ijb->ab", counts, deviations, deviations)


def visit_moments(
    initial: Float[Array, " d"], transition: Float[Array, "d d"], exit: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean and covariance of the number of visits to each state."""
    return reward_moments(initial, transition, exit, jnp.eye(exit.size))


@partial(jax.jit, static_argnames="order")
def factorial_moment(
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    order: int,
) -> Float[Array, ""]:
    """E[τ (τ-1) ... (τ-k+1)] = k! π N (T N)^(k-1) 1, for the order k."""
    if order == 0:
        return jnp.ones(())
    fundamental, visits = _expected_visits(initial, transition, exit)
    step = transition @ fundamental
    return jax.lax.fori_loop(2, order + 1, lambda k, row: k * (row @ step), visits).sum()


@jax.jit
def weighted_pgf(
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    factors: Inexact[Array, "*batch d"],
) -> Inexact[Array, "*batch"]:
    """E[Π factors[state]] over the visits = atom + π (I - F T)^-1 F t, with F = diag(factors).

    Where the series does not converge absolutely the result is inf if its terms are all
    positive, and NaN otherwise. States that cannot be reached play no part.
    """

    def one(factors: Array) -> Array:
        finite = jnp.isfinite(factors)
        safe = jnp.where(finite, factors, 1)
        sizes = jax.lax.stop_gradient(jnp.abs(safe))
        bound, divergent = _weighted_fundamental(transition, exit, sizes)
        reached = initial @ bound > 0
        fundamental, _ = _weighted_fundamental(transition, exit, safe)
        value = atom(initial) + initial @ fundamental @ (safe * exit)
        positive = jnp.all(~reached | ((factors.real >= 0) & (factors.imag == 0)))
        diverges = jnp.any(reached & (divergent | ~finite))
        return jnp.where(diverges, jnp.where(positive, jnp.inf, jnp.nan), value)

    return jnp.vectorize(one, signature="(d)->()")(factors * 1.0)


def _weighted_fundamental(transition: Array, exit: Array, factors: Array) -> tuple[Array, Array]:
    return fundamental_matrix(factors[:, None] * transition, (1 - factors) + factors * exit)


def _expected_visits(initial: Array, transition: Array, exit: Array) -> tuple[Array, Array]:
    fundamental, divergent = fundamental_matrix(transition, exit)
    visits = initial @ fundamental
    # Traced parameters are not checked, so the chain may never end.
    return fundamental, jnp.where(divergent & (visits > 0), jnp.nan, visits)
