"""Laplace's approximation to the likelihood with the group effects integrated out, and its maximum.

Let u be the effects, D their variances, and H minus the log-likelihood's Hessian in them. At the
likeliest u, the log of the marginal likelihood is about

    log-likelihood - u' D⁻¹ u / 2 - log det(I + D H) / 2.

Each iteration takes a Newton step in the common coefficients and the effects, and a step of Fisher
scoring in the variances. All derivatives are differences of the exact gradient. The groups of one
column share no subject, so one difference serves them all, however many they are.

A small group's likelihood may have two peaks, as when its pay could be that of either of two
levels. Where those merge the approximation has a false maximum. So the determinant's pull is taken
only from groups whose effects are nearly normal, and is followed half as far after each overshoot.
"""

import collections
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from rrdph_jax.inference.likelihood import DIFFERENCE_STEP
from rrdph_jax.inference.optimisers import Ending, Runner, Settings, Start, Status
from rrdph_jax.inference.uncertainty import BOUNDARY, HIDDEN, Uncertainty
from rrdph_jax.models import SPREADS, IEMFamily, Setup

_MOST_ITERATIONS, _MOST_HALVINGS, _LEAST_TOL = 100, 25, 1e-7
_NEAR = 1.0  # twice the log-likelihood that is left to gain
_LONGEST_STEP = 1.0  # in logits
_NO_VARIANCE = 1e-18
_LEAST_CURVATURE, _LEAST_INFORMATION_ON_A_VARIANCE = 1e-6, 1e-2
# Where the likelihood curves upward, an effect keeps this share of its prior's precision. The
# approximation would otherwise grow without limit.
_LEAST_PRECISION = 0.5
# The most standard deviations between an effect's mean and its mode, if it is nearly normal. In a
# logistic or a Poisson model there are never more than a fifth of the spread.
_MOST_SKEW = 0.4
_SECOND_STEP = 0.05  # for second differences, in standard deviations of the effects


class Curvature(NamedTuple):
    """The log-likelihood near a point: its gradients, and the blocks of minus its Hessian.

    The common coefficients move along the setup's basis.
    """

    value: float
    gradient: np.ndarray  # in theta
    common: np.ndarray
    cross: np.ndarray  # a row for each effect
    effects: np.ndarray


class Measured(NamedTuple):
    """What a `Fit` says of its estimate."""

    log_likelihood: float
    n_params: float
    structure: Uncertainty
    information: Callable[[], np.ndarray]


class _Given(NamedTuple):
    """The effects' normal law, given the data, the common coefficients and the variances."""

    root: np.ndarray
    covariance: np.ndarray
    log_determinant: float  # of I + D H

    @classmethod
    def of(cls, curvature: Curvature, variances: np.ndarray) -> "_Given":
        spreads = np.sqrt(variances)
        precision = np.eye(len(spreads)) + spreads[:, None] * curvature.effects * spreads
        try:
            np.linalg.cholesky(precision - _LEAST_PRECISION * np.eye(len(spreads)))
        except np.linalg.LinAlgError:
            low, axes = scipy.linalg.eigh(precision, subset_by_value=(-np.inf, _LEAST_PRECISION))
            precision += axes * (_LEAST_PRECISION - low) @ axes.T
        lower = np.linalg.cholesky(precision)
        root = scipy.linalg.solve_triangular(lower, np.diag(spreads), lower=True).T
        return cls(root, root @ root.T, 2 * np.log(np.diag(lower)).sum())

    def common_information(self, curvature: Curvature) -> np.ndarray:
        """The information on the common coefficients, once the effects are integrated out."""
        return curvature.common - curvature.cross.T @ self.covariance @ curvature.cross


class Laplace:
    """The marginal likelihood of a setup, which is this data set among a runner's.

    Attributes:
        effects: The effects' places in theta. Those of the column with most groups come first.
    """

    def __init__(self, setup: Setup, runner: Runner, dataset: int) -> None:
        family, runs = setup.family, setup.data.runs
        assert isinstance(family, IEMFamily)
        self._setup, self._runner, self._dataset = setup, runner, dataset
        self._spreads = family.locate(SPREADS, "")
        self._is_free = np.isnan(setup.held[self._spreads])
        self._n_evals = 0

        sizes = collections.Counter[str]()
        for term in family.groups:
            members = family.members(term.block, setup.data.stretches.covariates)
            own = members[:, [x for x in family.groups if x.block == term.block].index(term)]
            stays = np.array_equal(own, own[runs.firsts][runs.owner])
            sizes[term.column] += stays * len(family.terms[term.name])
        merged = [x for x, size in sizes.most_common(1) if size]
        rows = [
            (term.column not in merged, place, k, group)
            for k, term in enumerate(family.groups)
            for group, place in enumerate(family.places(term.name))
        ]
        is_alone, self.effects, term, group = np.transpose(sorted(rows))
        self._in_term = np.eye(len(family.groups))[term]
        # Each effect is differenced along one of these directions, which some share.
        _, self._direction = np.unique(np.where(is_alone, -self.effects, term), return_inverse=True)
        self._directions = np.eye(self._direction.max() + 1)[self._direction]
        _, self._group = np.unique(np.where(is_alone, -self.effects, group), return_inverse=True)
        self._is_measured = (is_alone == 1) | (is_alone[:, None] == 0) & (group[:, None] == group)

    def maximum(self, theta: np.ndarray, settings: Settings) -> Ending:
        """The optimum that a start leads to. Its value is the marginal log-likelihood."""
        theta, first_eval = self._setup.family.values(theta, self._setup.held), self._n_evals
        trace: list[float] = []
        basis = self._setup.basis
        variances = np.maximum(theta[self._spreads] ** 2, _NO_VARIANCE)
        tilt, share, at_stake, sound = np.zeros(basis.shape[1]), 1.0, np.inf, (theta, variances)
        while True:
            curvature, effects = self.curvature(theta), theta[self.effects]
            if not all(np.isfinite(x).all() for x in curvature):
                status, (theta, variances) = Status.STALLED if trace else Status.NOT_FINITE, sound
                break
            given = _Given.of(curvature, self._in_term @ variances)
            penalty = effects**2 @ (1 / (self._in_term @ variances)) + given.log_determinant
            trace.append(curvature.value - penalty / 2)
            if len(trace) > min(settings.max_iter, _MOST_ITERATIONS):
                status = Status.MAX_ITER
                break
            if at_stake < _NEAR and trace[-1] < trace[-2]:
                share /= 2
            slope = self._determinants_slope(theta, curvature, given)
            # Along the basis, the effects stay at their likeliest.
            along = slope @ basis - slope[self.effects] @ given.covariance @ curvature.cross
            tilt += share * (along - tilt)
            step, gain = self._newton_step(theta, curvature, given, variances, tilt)
            new, more = self._scored(curvature, given, variances, slope, step, share)
            at_stake = gain + more
            is_settled = np.array_equal(new == _NO_VARIANCE, variances == _NO_VARIANCE)
            if at_stake < max(settings.tol, _LEAST_TOL) and is_settled:
                status = Status.CONVERGED
                break
            if (higher := self._higher(theta, curvature, new, tilt)) is None:
                status = Status.STALLED
                break
            sound, theta, variances = (theta, variances), higher, new
        vanishes = variances == _NO_VARIANCE
        theta[self._spreads] = np.where(vanishes, 0.0, np.sqrt(variances))
        theta[self.effects] = np.where(self._in_term @ vanishes, 0.0, theta[self.effects])
        value, n_evals = trace[-1] if trace else np.nan, self._n_evals - first_eval
        run = max(len(trace) - 1, 0), n_evals, np.array(trace)
        return Ending(theta, value, curvature.gradient, status, *run, None, 1, polished=True)

    def curvature(self, theta: np.ndarray) -> Curvature:
        """By central differences."""
        basis = self._setup.basis
        steps = DIFFERENCE_STEP * np.vstack([basis.T, self._in_theta(self._directions).T])
        values, gradients = self._evaluate(np.vstack([theta, theta - steps, theta + steps]))
        before, after = np.split(gradients[1:], 2)
        common, effects = np.split((before - after) / (2 * DIFFERENCE_STEP), [basis.shape[1]])
        measured = effects[self._direction][:, self.effects].T * self._is_measured
        n_times = np.maximum(1 * self._is_measured + self._is_measured.T, 1)
        own = common @ basis
        blocks = (own + own.T) / 2, common[:, self.effects].T, (measured + measured.T) / n_times
        return Curvature(values[0], gradients[0], *blocks)

    def measured(self, theta: np.ndarray) -> Measured:
        """The uncertainty at an optimum.

        Along its basis, the effects follow the common coefficients and the spreads. They vary
        around that as if each variance were larger by the squared error of its spread, so that
        a spread of 0 leaves them no certainty.
        """
        setup, curvature, spreads = self._setup, self.curvature(theta), theta[self._spreads]
        geometry, is_zero = setup.geometry(theta), self._is_free & (spreads == 0)
        given = _Given.of(curvature, self._in_term @ spreads**2)
        pulled = given.covariance @ curvature.cross
        # An effect has a share of a parameter, less what the common coefficients could do for it.
        shrunk = pulled.T / np.maximum(self._in_term @ spreads**2, _NO_VARIANCE) @ pulled
        n_params = geometry.n_params + np.sum(self._is_free & ~is_zero)
        n_params += np.sum(given.covariance * curvature.effects)
        strengths, axes = _uphill(given.common_information(curvature))
        n_params -= np.diag(axes.T @ shrunk @ axes) @ (1 / strengths)

        on_variances = self._on_variances(curvature, given)[1]
        of_variances = np.sqrt(np.diag(np.linalg.inv(on_variances))) * self._is_free
        errors = np.sqrt(spreads**2 + of_variances) - spreads
        given = _Given.of(curvature, self._in_term @ (spreads**2 + errors**2))
        unsound = np.hstack([geometry.hidden, geometry.edge])
        pulled = given.covariance @ (curvature.cross - curvature.cross @ unsound @ unsound.T)
        slopes = self._effects_slopes(curvature, given, curvature.gradient[self.effects])
        along_spreads = self._in_theta(slopes * of_variances * ~is_zero)
        along_spreads[self._spreads] = np.diag(errors)
        basis = np.hstack([setup.basis - self._in_theta(pulled), along_spreads])

        each = np.eye(len(spreads))
        reasons = {
            HIDDEN: scipy.linalg.block_diag(geometry.hidden, each[:, :0]),
            BOUNDARY: scipy.linalg.block_diag(geometry.edge, each[:, is_zero]),
        }
        structure = Uncertainty(basis, np.zeros((basis.shape[1], 0)), reasons)
        information = scipy.linalg.block_diag(given.common_information(curvature), each)
        return Measured(
            setup.log_likelihood(theta, curvature.value),
            float(n_params),
            structure.joined(self._in_theta(given.root)),
            functools.partial(np.asarray, information),
        )

    def _determinants_slope(
        self, theta: np.ndarray, curvature: Curvature, given: _Given
    ) -> np.ndarray:
        """The gradient of -log det(I + D H) / 2 in theta, by second differences of the gradient."""

        def slope(root: np.ndarray) -> np.ndarray:
            steps = _SECOND_STEP * self._in_theta(root @ self._directions).T
            _, gradients = self._evaluate(np.vstack([theta - steps, theta + steps]))
            return np.nan_to_num(gradients - curvature.gradient).sum(0) / (2 * _SECOND_STEP**2)

        found = slope(given.root)
        skews = np.bincount(self._group, (found[self.effects] @ given.root) ** 2) / _MOST_SKEW**2
        return found if skews.max() <= 1 else slope(given.root / np.maximum(skews, 1)[self._group])

    def _newton_step(
        self,
        theta: np.ndarray,
        curvature: Curvature,
        given: _Given,
        variances: np.ndarray,
        tilt: np.ndarray,
    ) -> tuple[tuple[np.ndarray, np.ndarray], float]:
        """The step along the basis and in the effects, and about twice what it gains.

        `tilt` is what the determinant adds to the gradient along the basis.
        """
        slope = curvature.gradient[self.effects] - theta[self.effects] / (self._in_term @ variances)
        alone = given.covariance @ slope
        along = curvature.gradient @ self._setup.basis - alone @ curvature.cross
        along += tilt
        strengths, axes = _uphill(given.common_information(curvature))
        common = axes @ np.clip(along @ axes / strengths, -_LONGEST_STEP, _LONGEST_STEP)
        effects = alone - given.covariance @ (curvature.cross @ common)
        return (common, effects), float(along @ common + alone @ slope)

    def _scored(
        self,
        curvature: Curvature,
        given: _Given,
        variances: np.ndarray,
        determinants_slope: np.ndarray,
        step: tuple[np.ndarray, np.ndarray],
        share: float,
    ) -> tuple[np.ndarray, float]:
        """The variances after this share of Fisher scoring at a step's end, and twice the gain."""
        gradient = curvature.gradient[self.effects]
        gradient = gradient - curvature.cross @ step[0] - curvature.effects @ step[1]
        expected, information = self._on_variances(curvature, given)
        score = (gradient**2 @ self._in_term - expected) / 2
        score += determinants_slope[self.effects] @ self._effects_slopes(curvature, given, gradient)
        moves = self._is_free & ((variances > _NO_VARIANCE) | (score > 0))
        new = variances.copy()
        new[moves] += share * np.linalg.solve(information[np.ix_(moves, moves)], score[moves])
        new = np.clip(new, _NO_VARIANCE, 4 * variances + 1)
        return new, float(abs(score @ (new - variances)))

    def _on_variances(self, curvature: Curvature, given: _Given) -> tuple[np.ndarray, np.ndarray]:
        """For each term the expected sum of its effects' squared gradients, and the information."""
        hessian = curvature.effects
        spread = hessian - hessian @ given.covariance @ hessian
        information = self._in_term.T @ spread**2 @ self._in_term / 2
        strengths, axes = _uphill(information, _LEAST_INFORMATION_ON_A_VARIANCE)
        return np.diag(spread) @ self._in_term, axes * strengths @ axes.T

    def _effects_slopes(
        self, curvature: Curvature, given: _Given, gradient: np.ndarray
    ) -> np.ndarray:
        """How the likeliest effects change with each variance, if their gradient is this."""
        own = gradient[:, None] * self._in_term
        return own - given.covariance @ (curvature.effects @ own)

    def _higher(
        self, theta: np.ndarray, curvature: Curvature, variances: np.ndarray, tilt: np.ndarray
    ) -> np.ndarray | None:
        """The point after a Newton step under these variances, shortened until it ascends."""
        given = _Given.of(curvature, each := self._in_term @ variances)
        (common, effects), _ = self._newton_step(theta, curvature, given, variances, tilt)
        step = self._setup.basis @ common
        step[self.effects] = np.clip(effects, -2 * _LONGEST_STEP, 2 * _LONGEST_STEP)
        now = curvature.value - np.sum(theta[self.effects] ** 2 / each) / 2
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            (value,), _ = self._evaluate((point := theta + length * step)[None])
            value += length * tilt @ common - np.sum(point[self.effects] ** 2 / each) / 2
            if value >= now - 1e-11 * abs(now):
                return point
        return None

    def _in_theta(self, of_effects: np.ndarray) -> np.ndarray:
        """Columns that move the effects alone."""
        columns = np.zeros((len(self._setup.basis), of_effects.shape[1]))
        columns[self.effects] = of_effects
        return columns

    def _evaluate(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._n_evals += len(thetas)
        return self._runner.evaluate([Start(self._dataset, theta) for theta in thetas])


def _uphill(information: np.ndarray, least: float = _LEAST_CURVATURE) -> list[np.ndarray]:
    """Curvatures and their axes, along each of which Newton's step would go uphill."""
    strengths, axes = np.linalg.eigh(information)
    return [np.maximum(np.abs(strengths), least), axes]
