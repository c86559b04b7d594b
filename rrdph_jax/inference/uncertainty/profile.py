"""Profile-likelihood intervals: how far a parameter may go while the others make up for it."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from rrdph_jax.inference.likelihood import Placement, plan_problems
from rrdph_jax.inference.optimisers import Options, Runner, Start, Status
from rrdph_jax.inference.search import holding
from rrdph_jax.inference.uncertainty.standard_errors import FIXED
from rrdph_jax.models import IEMFamily, Key, Setup
from rrdph_jax.support import FitWarning, ParameterError, stack, warn

# A side on which the profile has not fallen far enough within this many logits is open.
_FARTHEST = 150.0
_LONGEST_STEP = 8.0  # in logits
# An end at which the root of the deviance misses its target by more than this is at a jump.
_JUMP = 0.02
_MOST_JUMPS = 5

# From a value of the parameter and a start, to the best theta there and the root of its deviance.
_Solver = Callable[[float, np.ndarray], tuple[np.ndarray, float]]


class Profiler:
    """Re-maximises the likelihood near an optimum, with one parameter held elsewhere.

    A free-form fit's probabilities are profiled on the logit scale.

    Attributes:
        top: The log-likelihood at the optimum, less any penalty.
        highest: The greatest such value that has been seen.
    """

    def __init__(
        self, setup: Setup, theta: np.ndarray, log_likelihood: float, placement: Placement
    ) -> None:
        self.setup = setup
        self._theta = theta
        penalty = 0.0 if setup.penalty is None else float(setup.penalty.at(theta))
        self.top = log_likelihood - penalty
        self._options = Options(tol=1e-6, placement=placement)
        self._problem = plan_problems([setup], schedule=placement.schedule).one()
        self._is_logit = isinstance(setup.family, IEMFamily)
        self.highest = self.top

    def interval(self, place: int, std_error: float, level: float) -> tuple[float, float]:
        """Where twice the drop in log-likelihood reaches the chi-squared quantile."""
        setup = self.setup
        target = float(ndtri((1 + level) / 2))
        estimate = setup.family.values(self._theta, setup.held)[place]
        if self._is_logit:
            centre = estimate
            # The change that moves the logits by 1 when the other coefficients make up for it.
            unit = float(np.linalg.norm(setup.basis[place]))
        else:
            centre = float(np.clip(logit(estimate), -30, 30))
            unit = 1.0
            std_error /= max(estimate * (1 - estimate), 1e-300)
        step = 1.1 * target * std_error if np.isfinite(std_error) else unit

        def solve(x: float, start: np.ndarray) -> tuple[np.ndarray, float]:
            theta, value = self._maximise(place, x if self._is_logit else expit(x), start)
            self.highest = max(self.highest, value)
            return theta, min(float(np.sqrt(2 * max(self.top - value, 0))), 1e3)

        sides = (_Side(solve, centre, sign, self._theta, target) for sign in (-1, 1))
        ends = [side.end(step, unit) for side in sides]
        low, high = ends if self._is_logit else expit(ends)
        return float(low), float(high)

    def _maximise(self, place: int, value: float, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The best theta, and its log-likelihood, with this parameter held at this value."""
        old = self.setup
        held = old.held.copy()
        held[place] = value
        try:
            setup = Setup.of(old.family, old.data, held)
        except ParameterError:
            return start, -np.inf  # the probabilities out of a state would exceed 1
        # Shapes are kept as they were, so that nothing compiles again.
        basis = np.pad(setup.basis, ((0, 0), (0, old.basis.shape[1] - setup.basis.shape[1])))
        link = self._problem.link if self._is_logit else setup.link
        theta = holding(setup, start)
        problem = dataclasses.replace(self._problem, link=link, basis=basis)
        runner = Runner(stack([problem]), self._options.optimiser, self._options.placement)
        (ending,) = runner.optimise([Start(0, theta)], self._options.polishing)
        if ending.status == Status.NOT_FINITE:
            return start, -np.inf
        return ending.theta, ending.value


class _Side:
    """The profile on one side of the estimate, as a function of the distance from it."""

    def __init__(
        self, solve: _Solver, centre: float, sign: int, theta: np.ndarray, target: float
    ) -> None:
        self._solve = solve
        self._centre = centre
        self._sign = sign
        self._target = target
        self._thetas = {0.0: theta}
        self._excesses = {0.0: -target}

    def end(self, step: float, unit: float) -> float:
        """The parameter's value where the profile falls to the target; infinite if it never does.

        `step` is a guess at the distance, and `unit` is the distance that amounts to one logit.
        """
        # This takes a quarter of a second to import, and few fits ask for a profile.
        from scipy.optimize import brentq

        longest = max(_LONGEST_STEP * unit, step)
        inner = 0.0
        growth = step
        jumps = 0
        while inner < _FARTHEST * unit:
            outer = inner + growth
            if self._excess(outer) <= 0:
                inner = outer
                growth = min(2 * growth, longest)
                continue
            root = float(brentq(self._excess, inner, outer, xtol=1e-4 * step))
            if abs(self._excess(root)) < _JUMP or jumps == _MOST_JUMPS:
                return self._centre + self._sign * root
            # A long step may have fallen to a lower ridge, so it is taken again from nearby.
            jumps += 1
            inner = self._forget_outside()
            growth /= 4
        return self._sign * np.inf

    def _excess(self, distance: float) -> float:
        """By how much the root of the deviance is above the target."""
        if distance not in self._excesses:
            # Continuing from a point nearer the centre keeps the profile on one ridge.
            start = self._thetas[max(known for known in self._thetas if known < distance)]
            theta, root_deviance = self._solve(self._centre + self._sign * distance, start)
            self._thetas[distance] = theta
            self._excesses[distance] = root_deviance - self._target
        return self._excesses[distance]

    def _forget_outside(self) -> float:
        """Drop the points that fell below the target, and give the farthest of the others."""
        for distance in [known for known, excess in self._excesses.items() if excess > 0]:
            del self._thetas[distance], self._excesses[distance]
        return max(self._thetas)


def profile_table(
    profiler: Profiler, summary: pd.DataFrame, parameters: list[Key] | None, level: float
) -> pd.DataFrame:
    """The interval of each parameter that is not fixed. `summary` is the fit's own."""
    family = profiler.setup.family
    keys = [parameters] if isinstance(parameters, str | tuple) else parameters or family.terms
    places = [int(i) for key in keys for i in family.locate(key, "parameters")]
    places = [i for i in places if summary.note.iloc[i] != FIXED]
    ends = [profiler.interval(i, summary.std_error.iloc[i], level) for i in places]
    if profiler.highest > profiler.top + 0.01:
        message = f"Profiling found a higher log-likelihood, {profiler.highest:.2f}. "
        message += "Fit again with more starts."
        warn(message, FitWarning)
    lower, upper = np.reshape(ends, (-1, 2)).T
    return summary.iloc[places][["estimate"]].assign(lower=lower, upper=upper)
