"""Profile-likelihood intervals."""

import dataclasses
import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri

from rrdph_jax.errors import ParameterError
from rrdph_jax.inference.mle.lanes import Runner
from rrdph_jax.inference.mle.options import Options
from rrdph_jax.inference.mle.run import Status
from rrdph_jax.likelihood.planning import plan_problems
from rrdph_jax.models.iem import IEMFamily
from rrdph_jax.models.setup import Setup
from rrdph_jax.routes.plan import stack

# A side on which the profile has not fallen far enough within this many logits is open.
_FARTHEST = 150.0


class Profiler:
    """Re-maximises the likelihood near an optimum, with one parameter held elsewhere."""

    def __init__(self, setup: Setup, theta: np.ndarray, log_likelihood: float) -> None:
        self._setup, self._theta, self._top = setup, theta, log_likelihood
        self._problem = plan_problems([setup]).one()
        self._is_logit = isinstance(setup.family, IEMFamily)
        self.highest = log_likelihood

    def interval(self, place: int, std_error: float, level: float) -> tuple[float, float]:
        """Where twice the drop in log-likelihood reaches the chi-squared quantile."""
        setup, target = self._setup, float(ndtri((1 + level) / 2))
        estimate = setup.family.values(self._theta, setup.held)[place]
        if self._is_logit:
            centre, unit = estimate, float(np.linalg.norm(setup.basis[place]))
        else:
            centre, unit = float(np.clip(logit(estimate), -30, 30)), 1.0
            std_error /= max(estimate * (1 - estimate), 1e-300)
        step = 1.1 * target * std_error if np.isfinite(std_error) else unit
        ends = [self._end(place, centre, sign * step, unit, target) for sign in (-1, 1)]
        low, high = ends if self._is_logit else expit(ends)
        return float(low), float(high)

    def _end(self, place: int, centre: float, step: float, unit: float, target: float) -> float:
        solved = {centre: self._theta}

        @functools.cache
        def excess(x: float) -> float:
            if x == centre:
                return -target
            # Continuing from a point nearer the centre keeps the profile on one ridge.
            nearest = min((y for y in solved if (x - y) * step > 0), key=lambda y: abs(x - y))
            solved[x], value = self._maximise(place, x, solved[nearest])
            return min(float(np.sqrt(2 * max(self._top - value, 0))), 1e3) - target

        inner, growth = centre, step
        while abs(inner - centre) < _FARTHEST * unit:
            outer = inner + growth
            if excess(outer) > 0:
                return float(brentq(excess, inner, outer, xtol=1e-4 * abs(step)))
            inner, growth = outer, np.sign(step) * min(2 * abs(growth), max(8 * unit, abs(step)))
        return float(np.sign(step) * np.inf)

    def _maximise(self, place: int, x: float, start: np.ndarray) -> tuple[np.ndarray, float]:
        old, held = self._setup, self._setup.held.copy()
        held[place] = x if self._is_logit else expit(x)
        try:
            setup = Setup.of(old.family, old.data, held)
        except ParameterError:
            return start, -np.inf  # the probabilities out of a state would exceed 1
        # Shapes are kept as they were, so that nothing compiles again.
        basis = np.pad(setup.basis, ((0, 0), (0, old.basis.shape[1] - setup.basis.shape[1])))
        link = self._problem.link if self._is_logit else setup.link
        runner = Runner(stack([dataclasses.replace(self._problem, link=link, basis=basis)]), None)
        theta = old.family.values(start, held) if self._is_logit else start
        options = Options(tol=1e-6)
        (ending,) = runner.optimise(options.optimiser, [(0, theta)], options.polishing)
        if ending.status == Status.NOT_FINITE:
            return start, -np.inf
        self.highest = max(self.highest, ending.value)
        return ending.theta, ending.value
