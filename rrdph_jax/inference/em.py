"""The paper's EM algorithm, optionally with SQUAREM (Varadhan and Roland, 2008).

SQUAREM takes two EM steps, leaps along the curve that they start, and takes an EM step from there.
A point is accepted only if it is no worse than the last. If not, the second EM step is used.

A law's sizes move by the Newton steps of `size_steps`. Where one would descend it is shortened,
until little is left but the M-step of the probabilities, which cannot.

They take a Newton step on the likelihood itself, as in ECME (Liu and Rubin, 1994). The E-step has
given its gradient already, and the curvature is measured only now and then.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.arrays import AnyArray
from rrdph_jax.fast.derivatives import in_any_member
from rrdph_jax.fast.plan import Fallback
from rrdph_jax.inference.problem import Problem, Score, information_along
from rrdph_jax.inference.run import Method, Run, Settings, Step, choose, is_sound
from rrdph_jax.models.family import Theta

Curvature = Float[Array, "k k"]

_MAX_STEP = 1.0
_LEAST_CURVATURE = 1e-9


# What the trial point is: the start of a cycle, its EM step, the leap, or the leap's EM step.
_START, _STEP, _LEAP, _LANDING = range(4)
# A leap goes at most this many logits beyond the second EM step.
_MAX_LEAP = 5.0
_TICKS_A_CURVATURE = 8

Scalar = Float[Array, ""]


class _Memory(NamedTuple):
    phase: Int[Array, ""]
    second: Theta  # the second EM step, to fall back on
    reach: Scalar  # the longest leap allowed, in EM steps
    curvature: Curvature


def _begin(problem: Problem, theta: Theta, earlier: _Memory | None) -> _Memory:
    return _Memory(jnp.array(_START, int), theta, jnp.array(4.0, float), no_curvature(problem))


def _step(problem: Problem, run: Run, found: Score, settings: Settings) -> Step:
    found = found._replace(counts=problem.whole_counts(found.counts, run.trial))
    if not problem.link.uncounted:
        return _cycle(problem, run, found, settings, _m_step(problem, run, found))
    due = run.n_evals % _TICKS_A_CURVATURE == 0
    curvature = measured(problem, run.trial, settings.fallback, due, run.memory.curvature)
    run = run._replace(memory=run.memory._replace(curvature=curvature))
    after = _m_step(problem, run, found) + newton_step(problem, found.gradient, curvature)
    onward = _cycle(problem, run, found, settings, after)

    is_size = np.isin(np.arange(len(after)), problem.link.uncounted)
    taken = jnp.where(is_size, run.trial - run.theta, 0.0)
    fell = ~(is_sound(found) & (found.value >= run.value - 1e-14 * jnp.abs(run.value)))
    retreats = (run.memory.phase <= _STEP) & fell & (_logits(problem.basis, taken) > 1e-10)
    no = jnp.array(False)
    return choose(retreats, Step(no, run.trial - 0.75 * taken, no, no, run.memory), onward)


def _m_step(problem: Problem, run: Run, found: Score) -> Theta:
    return problem.link.m_step(run.trial, found.counts, jnp.asarray(problem.basis), problem.penalty)


def _cycle(problem: Problem, run: Run, found: Score, settings: Settings, after: Theta) -> Step:
    """SQUAREM's next move, given the EM step from the trial point."""
    phase, second, reach, curvature = run.memory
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
    # A Newton step may spoil the landing of a leap that was kept. It is then tried as a plain step.
    kept_leap = accept & (phase == _LEAP) & bool(problem.link.uncounted)
    second = choose(leaping | kept_leap, after, second)
    memory = _Memory(next_phase.astype(int), second, next_reach, curvature)
    return Step(accept, trial, converged, stalled, memory)


def _largest_change(problem: Problem, run: Run, found: Score) -> Scalar:
    """The greatest of the last step's gain, its squared move in a probability, and the slope."""
    link = problem.link
    before = link.counted(link.probabilities(run.theta))
    now = link.counted(link.probabilities(run.trial))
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
    step_size = _size(problem, run, found, first_step)
    bend_size = _size(problem, run, found, bend)
    length = jnp.clip(jnp.sqrt(step_size / jnp.maximum(bend_size, 1e-300)), 1, reach)
    beyond = run.theta + 2 * length * first_step + length**2 * bend - after
    return after + beyond / jnp.maximum(1, _logits(problem.basis, beyond) / _MAX_LEAP), length


def _logits(basis: Float[AnyArray, "p r"], change: Theta) -> Scalar:
    """The length of a change in theta, in the basis's coordinates."""
    return jnp.linalg.norm(_coordinates(basis, change))


def _coordinates(basis: Float[AnyArray, "p r"], change: Theta) -> Float[Array, " r"]:
    # Without these units, the pseudo-inverse would take the slope of a timestamp for rounding.
    units = jnp.abs(basis).max(1)
    units = jnp.where(units > 0, units, 1)
    return jnp.linalg.pinv(basis / units[:, None]) @ (change / units)


def _size(problem: Problem, run: Run, found: Score, change: Theta) -> Scalar:
    """The squared length of a change in theta, under the complete-data information."""

    def weighted_squares(counts: Array, probabilities: Array, moves: Array) -> Scalar:
        return jnp.sum(counts * (moves / jnp.maximum(probabilities, 1e-300)) ** 2)

    link = problem.link
    probabilities, moves = jax.jvp(link.probabilities, (run.trial,), (change,))
    terms = jax.tree.map(weighted_squares, *map(link.counted, (found.counts, probabilities, moves)))
    size = jnp.sum(jnp.stack(jax.tree.leaves(terms)))
    if not link.uncounted:
        return size
    along_basis = _coordinates(problem.basis, change)
    return size + squared_length(problem, run.memory.curvature, along_basis)


EM = Method(_begin, _step)


def _columns(problem: Problem) -> tuple[Int[Array, " k"], Bool[Array, " k"]]:
    """Columns of the basis, and which of them move the sizes. Fixed sizes leave some over."""
    places = np.array(problem.link.uncounted)
    moves_sizes = jnp.any(problem.basis[places] != 0, axis=0)
    columns = jnp.argsort(~moves_sizes)[: len(places)]
    return columns, moves_sizes[columns]


def no_curvature(problem: Problem) -> Curvature:
    """What stands for the curvature until it is measured."""
    size = min(len(problem.link.uncounted), problem.basis.shape[1])
    return jnp.zeros((size, size))


def measured(
    problem: Problem, theta: Theta, fallback: Fallback, needed: Array, known: Curvature
) -> Curvature:
    """The information along the sizes, at theta if it is `needed` and sound there."""
    columns, used = _columns(problem)

    def measure() -> Array:
        return information_along(problem, theta, columns, fallback) * jnp.outer(used, used)

    fresh = lax.cond(in_any_member(needed), measure, lambda: known)
    return jnp.where(needed & jnp.isfinite(fresh).all(), fresh, known)


def newton_step(problem: Problem, gradient: Float[Array, " r"], curvature: Curvature) -> Theta:
    """The change in theta. It goes uphill along every axis, even one that curves upward."""
    columns, used = _columns(problem)
    strengths, axes = jnp.linalg.eigh(curvature)
    slopes = (gradient[columns] * used) @ axes
    lengths = slopes / jnp.maximum(jnp.abs(strengths), _LEAST_CURVATURE)
    change = axes @ jnp.clip(lengths, -_MAX_STEP, _MAX_STEP) * used
    return jnp.asarray(problem.basis)[:, columns] @ change


def squared_length(problem: Problem, curvature: Curvature, change: Float[Array, " r"]) -> Array:
    """The squared length of the sizes' part of a change along the basis, under the curvature."""
    columns, used = _columns(problem)
    strengths, axes = jnp.linalg.eigh(curvature)
    return jnp.abs(strengths) @ ((change[columns] * used) @ axes) ** 2
