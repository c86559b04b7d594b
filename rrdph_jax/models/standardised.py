"""A block's coefficients, freed from the units and the origins of its covariates.

Each column of the design is centred. A column that is built on others, as x:g is on x and g, or
x**2 on x, also loses the part of it that they explain, since that is the part which moves with the
origin of x. What is left of the columns has the coefficients `b + shift @ b`.
"""

import ast
from typing import NamedTuple

import numpy as np

from rrdph_jax.data import STEP, Design, Factor, step_calls

# A column that varies by less than this share of its size holds only rounding error.
_ROUNDING = 1e-14
# The information of a normal prior with a standard deviation of 10 logits.
_RIDGE = 0.01

# For each column that is built on others, those others. A column comes after all of its own.
Parents = dict[int, list[int]]


class Standardised(NamedTuple):
    """How a block's columns are standardised.

    Attributes:
        constant: Whether each column is the intercept, or an indicator that stands in for it.
        shift: Entry (i, j) is how much of what is left of column i was taken out of column j.
        spread: The size of what is left of each column.
        gram: The weighted cross-products of what is left of the columns, each over its spread.
    """

    constant: np.ndarray
    shift: np.ndarray
    spread: np.ndarray
    gram: np.ndarray

    @property
    def matrix(self) -> np.ndarray:
        """Takes coefficients to standardised ones, of which each moves the logits by about 1."""
        return self.spread[:, None] * (np.eye(len(self.spread)) + self.shift)

    def unshift(self, kept: np.ndarray) -> np.ndarray:
        """The inverse of `b + shift @ b`, with no shift for the coefficients in the mask `kept`.

        The series is finite, and unlike a general inverse it is exact in any units.
        """
        step = -np.where(kept[:, None], 0.0, self.shift)
        inverse = np.eye(len(step))
        power = step
        while power.any():
            inverse += power
            power = power @ step
        return inverse

    def shrunk(self, coefficients: np.ndarray) -> np.ndarray:
        """Nearly the same logits, without the huge values that nearly collinear columns allow."""
        size = len(coefficients)
        standardised = self.matrix @ coefficients
        ridged = np.linalg.solve(self.gram + _RIDGE * np.eye(size), self.gram @ standardised)
        return self.unshift(np.zeros(size, bool)) @ (ridged / self.spread)


def standardise_formula(design: Design, matrix: np.ndarray, weights: np.ndarray) -> Standardised:
    """Standardise a formula's columns. Rows of weight 0 have no part in it."""
    matrix = matrix[weights > 0]
    factors = [frozenset(pieces) for pieces in design.pieces]
    constant = _constant_columns(matrix, factors)
    parents = _parents(design, factors)
    return standardise(matrix, weights[weights > 0], constant, parents)


def standardise(
    matrix: np.ndarray, weights: np.ndarray, constant: np.ndarray, parents: Parents
) -> Standardised:
    """Standardise the columns of a matrix, of which those in the mask `constant` sum to 1."""
    shares = weights / weights.sum()
    largest = np.abs(matrix).max(0)
    shift = np.zeros((len(largest), len(largest)))
    left = matrix.copy()
    spread = largest.copy()
    # With no constant to absorb it, a covariate's origin is part of the model and must stay.
    varying = np.flatnonzero(~constant).tolist() if constant.any() else []

    def size_of(column: np.ndarray, j: int) -> float:
        size = np.sqrt(shares @ column**2)
        return size if size > _ROUNDING * largest[j] else 0.0

    for j in varying:
        # Taking out one row's value first is exact, however far the column lies from 0.
        near_zero = matrix[:, j] - matrix[0, j]
        left[:, j] = near_zero - shares @ near_zero
        shift[constant, j] = matrix[0, j] + shares @ near_zero
        spread[j] = size_of(left[:, j], j)
    for j, others in parents.items():
        others = [i for i in others if spread[i] > 0]
        if j not in varying or not others:
            continue
        regressors = left[:, others] / spread[others]
        root = np.sqrt(shares)
        slopes = np.linalg.lstsq(regressors * root[:, None], left[:, j] * root)[0]
        residual = left[:, j] - regressors @ slopes
        if size := size_of(residual, j):
            left[:, j] = residual
            shift[others, j] += slopes / spread[others]
            spread[j] = size
    spread[spread == 0] = 1
    scaled = left / spread
    return Standardised(constant, shift, spread, (scaled.T * weights) @ scaled)


def _constant_columns(matrix: np.ndarray, factors: list[frozenset[Factor]]) -> np.ndarray:
    """The intercept, or else the columns of the first term that has a 1 for every row."""
    for term in dict.fromkeys(factors):
        own = np.array([other == term for other in factors])
        if np.allclose(matrix[:, own].sum(1), 1, rtol=0, atol=1e-12):
            return own
    return np.zeros(len(factors), bool)


def _parents(design: Design, factors: list[frozenset[Factor]]) -> Parents:
    """A column is built on those of simpler terms that use none but its own covariates."""
    covariates = [_covariates(term) for term in factors]

    def complexity(j: int) -> tuple[int, int, str, int]:
        # This puts x before I(x ** 2) and that before I(x ** 3), however they are ordered.
        label = ":".join(sorted(factor.name for factor in factors[j]))
        return len(covariates[j]), len(label), label, j

    order = sorted(range(len(factors)), key=complexity)
    parents = {}
    for place, j in enumerate(order):
        if all(factor.name in design.levels for factor in factors[j]):
            continue
        raw_powers = any("raw=True" in factor.name for factor in factors[j])
        parents[j] = [
            i
            for i in order[:place]
            if factors[i]
            and covariates[i] <= covariates[j]
            and (raw_powers or factors[i] != factors[j])
        ]
    return parents


def _covariates(factors: frozenset[Factor]) -> set[str]:
    """The names in these factors' expressions, but for those of functions and contrasts."""
    nodes = [node for factor in factors for node in ast.walk(factor.tree)]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    not_data: list[ast.expr] = [call.func for call in calls]
    for call in calls:
        if ast.unparse(call.func) == "C":
            not_data += call.args[1:] + [keyword.value for keyword in call.keywords]
    skipped = {node for tree in not_data for node in ast.walk(tree)}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in skipped}
    return names | {STEP for factor in factors if step_calls(factor.tree)}
