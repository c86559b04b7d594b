"""Direct maximisation with optax's L-BFGS directions and a weak Wolfe line search.

The search is written out because optax's own evaluates the objective inside a loop of its own,
which would compile the likelihood twice and could not limit a step's length.

From a warm start the directions come from `secants` instead, for as long as those serve.

Positions, gradients and directions are in the coordinates of the problem's basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.inference.likelihood import Problem, Score
from rrdph_jax.inference.optimisers import secants
from rrdph_jax.inference.optimisers.run import Method, Run, Settings, Step, choose, is_sound
from rrdph_jax.models import Theta

_MEMORY = 24
_SOLVER = optax.scale_by_lbfgs(memory_size=_MEMORY)
# No step moves the logits by more than this: long steps land on plateaus that have no gradient.
_MAX_STEP = 2.0
_MAX_TRIES = 20
_NOTHING = 1e-8  # a gain in log-likelihood that counts as none, whatever the tolerance
# A logit on the boundary can take the whole length of each step, and so hold back all the others.
# The solver starts afresh after so many of the longest steps that each gain less than this.
_MOST_CREEPING, _LITTLE = 3, 1e-2
# Wolfe's conditions: a step earns this share of what the slope promised,
_LEAST_GAIN = 1e-4
# and leaves at most this share of the slope.
_MOST_SLOPE = 0.9

Scalar = Float[Array, ""]
Vector = Float[Array, " r"]
Flag = Bool[Array, ""]


class _Line(NamedTuple):
    """A search from the accepted point, for a length between `low` and `high`."""

    direction: Vector
    slope: Scalar  # at the accepted point
    length: Scalar  # of the step that is being tried
    low: Scalar
    high: Scalar
    tries: Scalar

    @classmethod
    def along(cls, direction: Vector, gradient: Vector) -> "_Line":
        """A new search, which tries the whole step first if that is allowed."""
        length = jnp.minimum(1, _longest(direction))
        zero = jnp.zeros_like(length)
        return cls(direction, direction @ gradient, length, zero, zero + jnp.inf, zero)


class _Tried(NamedTuple):
    """What was found at the length that a line search tried."""

    sound: Flag
    gain: Scalar
    slope: Scalar


class _LBFGSMemory(NamedTuple):
    position: Vector
    gradient: Vector
    solver: optax.ScaleByLBFGSState
    n_obs: Scalar  # the curvature that the solver has learnt grows with this
    line: _Line
    quiet: Int[Array, ""]  # how many steps in a row have gained less than the tolerance
    inverse: secants.Inverse
    creeping: Int[Array, ""]  # how many steps in a row were the longest, and yet gained little


def _longest(direction: Vector) -> Scalar:
    """The greatest length of a step in this direction."""
    return _MAX_STEP / jnp.abs(direction).max()


def _has_risen(line: _Line, trial: _Tried, noise: Scalar) -> Flag:
    """Wolfe's first condition, for a log-likelihood that is known up to `noise`."""
    gained = trial.gain >= _LEAST_GAIN * line.length * line.slope
    # Near the optimum rounding hides the gain, and only the slope can show progress.
    levelled = (trial.gain > -noise) & (jnp.abs(trial.slope) < _MOST_SLOPE * line.slope)
    return trial.sound & (gained | levelled)


def _should_go_further(line: _Line, trial: _Tried) -> Flag:
    """Whether Wolfe's second condition fails, and a longer step may still be tried."""
    steep = trial.slope > _MOST_SLOPE * line.slope
    return steep & (line.length < _longest(line.direction)) & (line.tries < _MAX_TRIES / 2)


def _next_try(line: _Line, trial: _Tried, rose: Flag) -> _Line:
    """Lengthen the step until one fails to rise, and from then on narrow the bracket."""
    low = jnp.where(rose, line.length, line.low)
    high = jnp.where(rose, line.high, line.length)
    # The top of the parabola through the accepted point, its slope and the trial.
    peak = line.slope * line.length**2 / (2 * (line.slope * line.length - trial.gain))
    guess = jnp.where(trial.sound & (low == 0), peak, (low + high) / 2)
    inside = jnp.clip(guess, low + 0.1 * (high - low), low + 0.6 * (high - low))
    further = jnp.minimum(4 * line.length, _longest(line.direction))
    length = jnp.where(jnp.isinf(high), further, inside)
    return line._replace(length=length, low=low, high=high, tries=line.tries + 1)


def _misleads(line: _Line, trial: _Tried) -> Flag:
    """Whether this step would spoil the solver's picture of the curvature."""
    curves_upward = trial.slope >= line.slope
    # The solver would follow a level direction for ever.
    idle = (line.length >= _longest(line.direction)) & (trial.gain < _NOTHING)
    return curves_upward | idle


def _begin(problem: Problem, theta: Theta, earlier: _LBFGSMemory | None) -> _LBFGSMemory:
    zero = jnp.zeros(problem.basis.shape[1])
    n_obs = jnp.asarray(problem.n_obs)
    solver = _SOLVER.init(zero)
    if earlier is not None:
        growth = n_obs / earlier.n_obs
        learnt = earlier.solver._replace(
            diff_updates_memory=earlier.solver.diff_updates_memory * growth,
            weights_memory=earlier.solver.weights_memory / growth,
        )
        solver = choose(earlier.solver.count > 1, learnt, solver)
    line, quiet = _Line.along(zero, zero), jnp.zeros((), int)
    inverse = secants.Inverse.unknown(len(zero))
    return _LBFGSMemory(zero, zero, solver, n_obs, line, quiet, inverse, creeping=quiet)


def _arriving(solver: optax.ScaleByLBFGSState, gradient: Vector) -> optax.ScaleByLBFGSState:
    """The solver as if its last step had led to the start. To learn it twice changes nothing."""
    last = (solver.count - 2) % _MEMORY
    return solver._replace(
        params=-solver.diff_params_memory[last],
        updates=-gradient - solver.diff_updates_memory[last],
    )


def _step(problem: Problem, run: Run, found: Score, settings: Settings) -> Step:
    memory: _LBFGSMemory = run.memory
    line = memory.line
    trial = _Tried(is_sound(found), found.value - run.value, found.gradient @ line.direction)

    noise = 1e-13 * jnp.abs(run.value) + 1e-3 * settings.fallback.tolerance
    noise += jnp.sqrt(problem.n_obs) * problem.link.rounding(run.theta)
    rose = _has_risen(line, trial, noise)
    is_start = run.n_iter < 0
    accept = trial.sound & (is_start | (rose & ~_should_go_further(line, trial)))
    lost = ~accept & (line.tries >= _MAX_TRIES)
    # A search that fails is repeated along the gradient, so only that one's failure is final.
    stalled = lost & (memory.solver.count <= 1) & ~memory.inverse.is_known

    position = jnp.where(accept, memory.position + line.length * line.direction, memory.position)
    gradient = jnp.where(accept, found.gradient, memory.gradient)
    creeps = (line.length >= _longest(line.direction)) & (trial.gain < _LITTLE)
    creeping = jnp.where(accept, (memory.creeping % _MOST_CREEPING + 1) * creeps, memory.creeping)
    forgets = lost | _misleads(line, trial) | (creeping == _MOST_CREEPING)
    remembered = choose(forgets, _SOLVER.init(position), memory.solver)
    remembered = choose(is_start, _arriving(memory.solver, gradient), remembered)
    descent, updated = _SOLVER.update(-gradient, remembered, position)
    inverse = memory.inverse.updated(position - memory.position, memory.gradient - gradient)
    inverse = choose(forgets, secants.Inverse.unknown(len(position)), inverse)
    inverse = inverse.begun_if(is_start & settings.warm, problem, run.trial, found.counts)
    new_line = _Line.along(inverse.direction(gradient, otherwise=-descent), gradient)
    search_is_over = accept | lost
    solver, inverse = choose(search_is_over, (updated, inverse), (memory.solver, memory.inverse))
    next_line = choose(search_is_over, new_line, _next_try(line, trial, rose))

    steepness = gradient @ gradient / problem.n_obs
    at_stake = jnp.max(jnp.stack([trial.gain / 10, jnp.abs(new_line.slope), steepness]))
    quiet = jnp.where(accept, (memory.quiet + 1) * (at_stake < settings.tol), memory.quiet)
    flat = (accept & (steepness < 1e-12 * settings.tol)) | (lost & (steepness < settings.tol))
    # L-BFGS may take one short step for want of a scale.
    converged = (quiet >= jnp.where(inverse.is_known, 1, 2)) | flat

    accepted = jnp.where(accept, run.trial, run.theta)
    next_theta = accepted + problem.basis @ (next_line.length * next_line.direction)
    next_memory = _LBFGSMemory(
        position, gradient, solver, memory.n_obs, next_line, quiet, inverse, creeping
    )
    return Step(accept, next_theta, converged, stalled, next_memory)


LBFGS = Method(_begin, _step)
