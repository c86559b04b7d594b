"""The paper's EM algorithm, optionally with SQUAREM (Varadhan and Roland, 2008).

SQUAREM takes two EM steps, leaps along the curve that they start, and takes an EM step from there.
A point is accepted only if it is no worse than the last. If not, the second EM step is used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rrdph_jax.inference.mle.run import Method, Run, Settings, Step, choose, is_sound
from rrdph_jax.likelihood.problem import Problem, Score
from rrdph_jax.models.family import Theta

# What the trial point is: the start of a cycle, its EM step, the leap, or the leap's EM step.
_START, _STEP, _LEAP, _LANDING = range(4)
_MAX_LEAP = 5.0


class _Memory(NamedTuple):
    phase: Array
    second: Theta  # the second EM step, to fall back on
    reach: Array  # the longest leap allowed, in EM steps


def _begin(problem: Problem, theta: Theta) -> _Memory:
    return _Memory(jnp.array(_START, int), theta, jnp.array(4.0, float))


def _step(problem: Problem, run: Run, found: Score, settings: Settings) -> Step:
    phase, second, reach = run.memory
    link = problem.link
    after = link.m_step(run.trial, found.counts, problem.basis)
    sound = is_sound(found) & jnp.isfinite(after).all()
    plain = phase <= _STEP
    accept = sound & (plain | (found.value >= run.value))

    before, now = (jax.tree.leaves(link.probabilities(x)) for x in (run.theta, run.trial))
    moved = jnp.max(jnp.stack([jnp.abs(a - b).max() for a, b in zip(before, now, strict=True)]))
    slope = found.gradient @ found.gradient / problem.n_obs
    changes = jnp.stack([jnp.abs(found.value - run.value), moved**2, slope])
    converged = accept & (phase == _STEP) & (changes.max() < settings.tol)

    first_step = run.trial - run.theta
    bend = after - run.trial - first_step
    # Measured by how much the probabilities move, so that a logit on its way to infinity does not
    # set the length of the leap for all the others.
    size = [_size(problem, run.trial, found, x) for x in (first_step, bend)]
    length = jnp.clip(jnp.sqrt(size[0] / jnp.maximum(size[1], 1e-300)), 1, reach)
    leap = run.theta + 2 * length * first_step + length**2 * bend - after
    far = jnp.sqrt(jnp.sum(jnp.square(jnp.linalg.pinv(problem.basis) @ leap)))
    leap = after + leap / jnp.maximum(1, far / _MAX_LEAP)

    failed = ~plain & ~accept & (~sound | (phase == _LANDING))
    leaping = (phase == _STEP) & settings.accelerate
    trial = jnp.select([failed, leaping], [second, leap], after)
    next_phase = jnp.select([failed, leaping, phase == _LEAP], [_START, _LEAP, _LANDING], _STEP)
    reach = jnp.select(
        [failed, leaping & (length == reach)], [jnp.maximum(reach / 8, 2), reach * 4], reach
    )
    memory = _Memory(next_phase.astype(int), choose(leaping, after, second), reach)
    return Step(accept, trial, converged, plain & ~sound, memory)


def _size(problem: Problem, theta: Theta, found: Score, change: Theta) -> Array:
    """The squared length of a change in theta, under the complete-data information."""
    p, moved = jax.jvp(problem.link.probabilities, (theta,), (change,))
    terms = jax.tree.map(
        lambda n, p, dp: jnp.sum(n * (dp / jnp.maximum(p, 1e-300)) ** 2), found.counts, p, moved
    )
    return jnp.sum(jnp.stack(jax.tree.leaves(terms)))


EM = Method(_begin, _step)
