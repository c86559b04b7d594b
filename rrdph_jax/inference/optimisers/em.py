"""The paper's EM algorithm, optionally with SQUAREM (Varadhan and Roland, 2008).

SQUAREM takes two EM steps, extrapolates along the curve that they start, and takes an EM step from
there. A point is accepted only if it is no worse than the last. If not, the second EM step is used.

A law's sizes, such as means, have no expected counts. They take a Newton step on the likelihood
itself, as in ECME (Liu and Rubin, 1994). The E-step has given its gradient already, and the
curvature is measured only now and then. A step that would descend is shortened, until little is
left but the M-step of the probabilities, which cannot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.fast import Fallback, in_any_member
from rrdph_jax.inference.likelihood import Problem, Score, information_along
from rrdph_jax.inference.optimisers.run import Method, Run, Settings, Step, choose, is_sound
from rrdph_jax.models import Theta
from rrdph_jax.support import AnyArray

Curvature = Float[Array, "k k"]
Scalar = Float[Array, ""]

# What the trial point is: the start of a cycle, its EM step, the extrapolation, or its EM step.
_START, _STEP, _EXTRAPOLATED, _STABILISED = range(4)
# An extrapolation goes at most this many logits beyond the second EM step.
_MAX_BEYOND = 5.0
_MAX_NEWTON_STEP = 1.0
_LEAST_CURVATURE = 1e-9
_EVALUATIONS_A_CURVATURE = 8


class _EMMemory(NamedTuple):
    phase: Int[Array, ""]
    second: Theta  # the second EM step, to fall back on
    reach: Scalar  # the longest extrapolation allowed, in EM steps
    curvature: Curvature


def _begin(problem: Problem, theta: Theta, earlier: _EMMemory | None) -> _EMMemory:
    size = min(len(problem.link.uncounted), problem.basis.shape[1])
    return _EMMemory(jnp.array(_START, int), theta, jnp.array(4.0, float), jnp.zeros((size, size)))


def _step(problem: Problem, run: Run, found: Score, settings: Settings) -> Step:
    found = found._replace(counts=problem.whole_counts(found.counts, run.trial))
    basis = jnp.asarray(problem.basis)
    after = problem.link.m_step(run.trial, found.counts, basis, problem.penalty)
    if not problem.link.uncounted:
        return _cycle(problem, run, found, settings, after)
    curvature = _curvature(problem, run, settings.fallback)
    run = run._replace(memory=run.memory._replace(curvature=curvature))
    after += _newton_step(problem, found.gradient, curvature)
    onward = _cycle(problem, run, found, settings, after)

    is_size = np.isin(np.arange(len(after)), problem.link.uncounted)
    taken = jnp.where(is_size, run.trial - run.theta, 0.0)
    fell = ~(is_sound(found) & (found.value >= run.value - 1e-14 * jnp.abs(run.value)))
    retreats = (run.memory.phase <= _STEP) & fell & (_logits(problem.basis, taken) > 1e-10)
    no = jnp.array(False)
    return choose(retreats, Step(no, run.trial - 0.75 * taken, no, no, run.memory), onward)


def _cycle(problem: Problem, run: Run, found: Score, settings: Settings, after: Theta) -> Step:
    """SQUAREM's next move, given the EM step from the trial point."""
    phase, second, reach, curvature = run.memory
    sound = is_sound(found) & jnp.isfinite(after).all()
    # A plain EM step cannot descend, so only the others have to prove themselves.
    plain = phase <= _STEP
    accept = sound & (plain | (found.value >= run.value))
    converged = accept & (phase == _STEP) & (_largest_change(problem, run, found) < settings.tol)
    stalled = plain & ~sound

    far, length = _extrapolate(problem, run, found, after, reach)
    extrapolates = (phase == _STEP) & settings.accelerate
    # An extrapolation that is merely worse gets a second chance: its EM step may be better.
    failed = ~plain & ~accept & (~sound | (phase == _STABILISED))
    trial = jnp.select([failed, extrapolates], [second, far], after)
    cases = [failed, extrapolates, phase == _EXTRAPOLATED]
    next_phase = jnp.select(cases, [_START, _EXTRAPOLATED, _STABILISED], _STEP)
    held_back = extrapolates & (length == reach)
    next_reach = jnp.select([failed, held_back], [jnp.maximum(reach / 8, 2), reach * 4], reach)
    # A Newton step may spoil the EM step from a kept extrapolation. It is retried as a plain one.
    kept = accept & (phase == _EXTRAPOLATED) & bool(problem.link.uncounted)
    second = choose(extrapolates | kept, after, second)
    memory = _EMMemory(next_phase.astype(int), second, next_reach, curvature)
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


def _extrapolate(
    problem: Problem, run: Run, found: Score, after: Theta, reach: Scalar
) -> tuple[Theta, Scalar]:
    """The point theta + 2 a r + a^2 v, and its length a = |r| / |v|.

    r is the first EM step, from theta to the trial, and r + v is the second, from there to `after`.
    """
    first_step = run.trial - run.theta
    bend = after - run.trial - first_step
    # Measured by how much the probabilities move, so that a logit on its way to infinity does not
    # set the length for all the others.
    step_size = _size(problem, run, found, first_step)
    bend_size = _size(problem, run, found, bend)
    length = jnp.clip(jnp.sqrt(step_size / jnp.maximum(bend_size, 1e-300)), 1, reach)
    beyond = run.theta + 2 * length * first_step + length**2 * bend - after
    return after + beyond / jnp.maximum(1, _logits(problem.basis, beyond) / _MAX_BEYOND), length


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
    columns, used = _columns(problem)
    strengths, axes = jnp.linalg.eigh(run.memory.curvature)
    along_axes = (_coordinates(problem.basis, change)[columns] * used) @ axes
    return size + jnp.abs(strengths) @ along_axes**2


def _columns(problem: Problem) -> tuple[Int[Array, " k"], Bool[Array, " k"]]:
    """Columns of the basis, and which of them move the sizes. Fixed sizes leave some over."""
    places = np.array(problem.link.uncounted)
    moves_sizes = jnp.any(problem.basis[places] != 0, axis=0)
    columns = jnp.argsort(~moves_sizes)[: len(places)]
    return columns, moves_sizes[columns]


def _curvature(problem: Problem, run: Run, fallback: Fallback) -> Curvature:
    """The information along the sizes: at the trial point if it is due and sound, or as before."""
    columns, used = _columns(problem)
    due, known = run.n_evals % _EVALUATIONS_A_CURVATURE == 0, run.memory.curvature

    def measure() -> Array:
        return information_along(columns, problem, run.trial, fallback) * jnp.outer(used, used)

    fresh = lax.cond(in_any_member(due), measure, lambda: known)
    return jnp.where(due & jnp.isfinite(fresh).all(), fresh, known)


def _newton_step(problem: Problem, gradient: Float[Array, " r"], curvature: Curvature) -> Theta:
    """The change in theta. It goes uphill along every axis, even one that curves upward."""
    columns, used = _columns(problem)
    strengths, axes = jnp.linalg.eigh(curvature)
    slopes = (gradient[columns] * used) @ axes
    lengths = slopes / jnp.maximum(jnp.abs(strengths), _LEAST_CURVATURE)
    change = axes @ jnp.clip(lengths, -_MAX_NEWTON_STEP, _MAX_NEWTON_STEP) * used
    return jnp.asarray(problem.basis)[:, columns] @ change


EM = Method(_begin, _step)
