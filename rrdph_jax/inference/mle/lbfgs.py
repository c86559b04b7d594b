"""Direct maximisation with optax's L-BFGS directions and a weak Wolfe line search.

The search is written out because optax's own evaluates the objective inside a loop of its own,
which would compile the likelihood twice and could not limit a step's length.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array

from rrdph_jax.inference.mle.run import Method, Run, Settings, Step, choose, is_sound
from rrdph_jax.likelihood.problem import Problem, Score
from rrdph_jax.models.family import Theta

_SOLVER = optax.scale_by_lbfgs(memory_size=24)
# No step moves the logits by more than this: far leaps land on plateaus that have no gradient.
_MAX_STEP = 2.0
_MAX_TRIES = 20
_NOTHING = 1e-8  # a gain in log-likelihood that counts as none, whatever the tolerance


class _Line(NamedTuple):
    """A search from the accepted point."""

    direction: Array
    slope: Array
    length: Array
    low: Array
    high: Array
    tries: Array


class _Memory(NamedTuple):
    position: Array
    gradient: Array
    solver: Any
    line: _Line
    quiet: Array  # how many steps in a row have gained less than the tolerance


def _line(direction: Array, gradient: Array) -> _Line:
    length = jnp.minimum(1, _MAX_STEP / jnp.abs(direction).max())
    zero = jnp.zeros_like(length)
    return _Line(direction, direction @ gradient, length, zero, zero + jnp.inf, zero)


def _begin(problem: Problem, theta: Theta) -> _Memory:
    zero = jnp.zeros(problem.basis.shape[1])
    return _Memory(zero, zero, _SOLVER.init(zero), _line(zero, zero), jnp.zeros((), int))


def _step(problem: Problem, run: Run, found: Score, settings: Settings) -> Step:
    position, gradient, solver, line, quiet = run.memory
    first, sound = run.n_iter < 0, is_sound(found)
    gain, slope = found.value - run.value, found.gradient @ line.direction
    noise = 1e-13 * jnp.abs(run.value) + 1e-3 * settings.effort.tolerance
    # Near the optimum rounding hides the gain, and only the slope can show progress.
    level = (gain > -noise) & (jnp.abs(slope) < 0.9 * line.slope)
    rose = sound & ((gain >= 1e-4 * line.length * line.slope) | level)
    longest = _MAX_STEP / jnp.abs(line.direction).max()
    steep = (slope > 0.9 * line.slope) & (line.length < longest) & (line.tries < _MAX_TRIES / 2)
    accept = sound & (first | (rose & ~steep))

    low, high = choose(rose, (line.length, line.high), (line.low, line.length))
    peak = line.slope * line.length**2 / (2 * (line.slope * line.length - gain))
    peak = jnp.where(sound & (low == 0), peak, (low + high) / 2)
    between = jnp.clip(peak, low + 0.1 * (high - low), low + 0.6 * (high - low))
    length = jnp.where(jnp.isinf(high), jnp.minimum(4 * line.length, longest), between)
    searching = line._replace(length=length, low=low, high=high, tries=line.tries + 1)

    # A pair with the wrong curvature, or a search that fails, empties the solver's memory. So does
    # a longest step that gains nothing, or the solver would follow a level direction for ever.
    idle = (line.length >= longest) & (gain < _NOTHING)
    lost = ~accept & (line.tries >= _MAX_TRIES)
    stalled = lost & (solver.count <= 1)
    new = position + line.length * line.direction, found.gradient
    position, gradient = choose(accept, new, (position, gradient))
    fresh = choose(lost | idle | (slope >= line.slope), _SOLVER.init(position), solver)
    descent, updated = _SOLVER.update(-gradient, fresh, position)
    onward = _line(-descent, gradient)
    solver, line = choose(accept | lost, (updated, onward), (solver, searching))

    steepness = gradient @ gradient / problem.n_obs
    small = jnp.max(jnp.stack([gain / 10, jnp.abs(onward.slope), steepness])) < settings.tol
    quiet = jnp.where(accept, (quiet + 1) * small, quiet)
    flat = (accept & (steepness < 1e-12 * settings.tol)) | (lost & (steepness < settings.tol))
    trial = jnp.where(accept, run.trial, run.theta) + problem.basis @ (line.length * line.direction)
    memory = _Memory(position, gradient, solver, line, quiet)
    return Step(accept, trial, (quiet >= 2) | flat, stalled, memory)


LBFGS = Method(_begin, _step)
