"""The paper's EM algorithm, optionally with SQUAREM (Varadhan and Roland, 2008).

SQUAREM takes two EM steps, leaps along the curve that they start, and takes an EM step from there.
A point is accepted only if it is no worse than the last. If not, the second EM step is used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rrdph_jax.arrays import AnyArray
from rrdph_jax.inference.mle.run import Method, Run, Settings, Step, choose, is_sound
from rrdph_jax.likelihood.problem import Problem, Score
from rrdph_jax.models.family import Theta

# What the trial point is: the start of a cycle, its EM step, the leap, or the leap's EM step.
_START, _STEP, _LEAP, _LANDING = range(4)
# A leap goes at most this many logits beyond the second EM step.
_MAX_LEAP = 5.0

Scalar = Float[Array, ""]


class _Memory(NamedTuple):
    phase: Int[Array, ""]
    second: Theta  # the second EM step, to fall back on
    reach: Scalar  # the longest leap allowed, in EM steps


def _begin(problem: Problem, theta: Theta, earlier: _Memory | None) -> _Memory:
    return _Memory(jnp.array(_START, int), theta, jnp.array(4.0, float))


def _step(problem: Problem, run: Run, found: Score, settings: Settings) -> Step:
    phase, second, reach = run.memory
    after = problem.link.m_step(run.trial, found.counts, jnp.asarray(problem.basis))
    sound = is_sound(found) & jnp.isfinite(after).all()
    # A plain EM step cannot descend, so only the others have to prove themselves.
    plain = phase <= _STEP
    accept = sound & (plain | (found.value >= run.value))
    converged = accept & (phase == _STEP) & (_largest_change(problem, run, found) < settings.tol)
    stalled = plain & ~sound

    leap, length = _leap(problem, run, found, after, reach)
    leaping = (phase == _STEP) & settings.accelerate
    # A leap that is merely worse gets a second chance: its landing may be better.
    failed = ~plain & ~accept & (~sound | (phase == _LANDING))
    trial = jnp.select([failed, leaping], [second, leap], after)
    next_phase = jnp.select([failed, leaping, phase == _LEAP], [_START, _LEAP, _LANDING], _STEP)
    held_back = leaping & (length == reach)
    next_reach = jnp.select([failed, held_back], [jnp.maximum(reach / 8, 2), reach * 4], reach)
    memory = _Memory(next_phase.astype(int), choose(leaping, after, second), next_reach)
    return Step(accept, trial, converged, stalled, memory)


def _largest_change(problem: Problem, run: Run, found: Score) -> Scalar:
    """The greatest of the last step's gain, its squared move in a probability, and the slope."""
    before = problem.link.probabilities(run.theta)
    now = problem.link.probabilities(run.trial)
    moves = jax.tree.map(lambda a, b: jnp.abs(a - b).max(), before, now)
    moved = jnp.max(jnp.stack(jax.tree.leaves(moves)))
    gain = jnp.abs(found.value - run.value)
    steepness = found.gradient @ found.gradient / problem.n_obs
    return jnp.stack([gain, moved**2, steepness]).max()


def _leap(
    problem: Problem, run: Run, found: Score, after: Theta, reach: Scalar
) -> tuple[Theta, Scalar]:
    """The point theta + 2 a r + a^2 v, and its length a = |r| / |v|.

    r is the first EM step, from theta to the trial, and r + v is the second, from there to `after`.
    """
    first_step = run.trial - run.theta
    bend = after - run.trial - first_step
    # Measured by how much the probabilities move, so that a logit on its way to infinity does not
    # set the length of the leap for all the others.
    step_size = _size(problem, run.trial, found, first_step)
    bend_size = _size(problem, run.trial, found, bend)
    length = jnp.clip(jnp.sqrt(step_size / jnp.maximum(bend_size, 1e-300)), 1, reach)
    beyond = run.theta + 2 * length * first_step + length**2 * bend - after
    return after + beyond / jnp.maximum(1, _logits(problem.basis, beyond) / _MAX_LEAP), length


def _logits(basis: Float[AnyArray, "p r"], change: Theta) -> Scalar:
    """The length of a change in theta, in the basis's coordinates."""
    # Without these units, the pseudo-inverse would take the slope of a timestamp for rounding.
    units = jnp.abs(basis).max(1)
    units = jnp.where(units > 0, units, 1)
    return jnp.linalg.norm(jnp.linalg.pinv(basis / units[:, None]) @ (change / units))


def _size(problem: Problem, theta: Theta, found: Score, change: Theta) -> Scalar:
    """The squared length of a change in theta, under the complete-data information."""

    def weighted_squares(counts: Array, probabilities: Array, moves: Array) -> Scalar:
        return jnp.sum(counts * (moves / jnp.maximum(probabilities, 1e-300)) ** 2)

    probabilities, moves = jax.jvp(problem.link.probabilities, (theta,), (change,))
    terms = jax.tree.map(weighted_squares, found.counts, probabilities, moves)
    return jnp.sum(jnp.stack(jax.tree.leaves(terms)))


EM = Method(_begin, _step)
