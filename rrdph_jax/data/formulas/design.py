"""Formulas to design matrices, which stay the same from training to prediction.

formulaic parses a formula into terms, and its names for columns are kept. It never evaluates
one, because it would run any Python, and would code an unseen level as the reference.
"""

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrdph_jax.data.columns import Column
from rrdph_jax.data.formulas.expressions import Evaluator
from rrdph_jax.data.formulas.levels import Categorical, code_levels, is_categorical, learn_levels
from rrdph_jax.data.formulas.syntax import Factor, coding, function_name, parse
from rrdph_jax.data.formulas.transforms import Basis
from rrdph_jax.errors import DataError, FormulaError, StorageError

# A block of columns: each factor in it, and whether that factor leaves out its reference level.
_Block = dict[Factor, bool]


def check_formula(formula: str) -> None:
    """Raise a FormulaError unless the formula is well formed and allowed. Evaluates nothing."""
    parse(formula)


def formula_variables(formula: str) -> tuple[str, ...]:
    """The names of the columns that a formula uses. Evaluates nothing."""
    return parse(formula).variables


@dataclass(frozen=True)
class Design:
    """A formula with all that it learnt from the training rows.

    Attributes:
        formula: The formula as it was written.
        terms: The names of the matrix's columns.
        levels: The levels of each categorical factor.
        state: The numbers that each stateful transform learnt.
    """

    formula: str
    terms: tuple[str, ...]
    levels: dict[str, list[str]]
    state: dict[str, list[float]]

    def __hash__(self) -> int:
        return hash((self.formula, self.terms))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns that the formula uses."""
        return formula_variables(self.formula)

    @classmethod
    def train(cls, formula: str, frame: pd.DataFrame, weights: ArrayLike | None = None) -> "Design":
        """Learn levels and transforms from a frame whose rows have these frequencies."""
        counts = np.ones(len(frame)) if weights is None else np.asarray(weights, dtype=float)
        if counts.shape != (len(frame),) or not (np.isfinite(counts) & (counts >= 0)).all():
            raise DataError(f"Expected {len(frame)} weights, all finite and not negative.")
        if formula_variables(formula) and not counts.any():
            raise DataError(f"There are no rows to set up the formula {formula!r} with.")
        levels: dict[str, list[str]] = {}
        evaluator = Evaluator(frame, {}, counts)
        return cls(formula, tuple(_columns(formula, evaluator, levels)), levels, evaluator.state)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The float64 matrix with a row for each of the frame's and a column for each term."""
        columns = _columns(self.formula, Evaluator(frame, self.state), self.levels)
        return np.column_stack(list(columns.values()))

    def to_json(self) -> dict[str, Any]:
        """The design as plain JSON values."""
        return {
            "formula": self.formula,
            "terms": list(self.terms),
            "levels": {name: list(levels) for name, levels in self.levels.items()},
            "state": {name: list(numbers) for name, numbers in self.state.items()},
        }

    @classmethod
    def from_json(cls, saved: Any) -> "Design":
        """Rebuild a design from `to_json`, or raise a StorageError. Runs no code from it."""
        try:
            levels = {name: _list_of(str, items) for name, items in saved["levels"].items()}
            state = {name: _list_of(float, items) for name, items in saved["state"].items()}
            design = cls(saved["formula"], tuple(_list_of(str, saved["terms"])), levels, state)
            # A frame with no rows tries every part of the design against the others.
            empty = pd.DataFrame({name: np.zeros(0) for name in design.variables})
            if tuple(_columns(design.formula, Evaluator(empty, state), levels)) != design.terms:
                raise ValueError("its terms do not follow from its formula and levels")
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise StorageError(f"The saved formula is damaged: {reason.rstrip('.')}.") from error
        return design


def _list_of(kind: type, items: Any) -> list:
    if not isinstance(items, list):
        raise TypeError(f"expected a list, got {type(items).__name__}")
    # Other programs write 2.0 as 2.
    items = [float(item) if kind is float and type(item) is int else item for item in items]
    if any(type(item) is not kind for item in items) or (
        kind is float and not all(map(math.isfinite, items))
    ):
        raise TypeError(f"expected a list of {'strings' if kind is str else 'finite numbers'}")
    return items


def _columns(
    formula: str, evaluator: Evaluator, levels: dict[str, list[str]]
) -> dict[str, np.ndarray]:
    """The matrix's columns by name. While training, this also fills in `levels`."""
    terms = parse(formula).terms
    columns: dict[str, np.ndarray] = {}
    # Values that are not finite are reported with their rows, not as NumPy's warnings.
    with np.errstate(all="ignore"):
        factors = dict.fromkeys(factor for term in terms for factor in term)
        values = {factor: _evaluate(factor, evaluator, levels) for factor in factors}
        for block in _blocks(terms, {f for f in factors if isinstance(values[f], Categorical)}):
            parts = [_named(factor, values[factor], reduced) for factor, reduced in block.items()]
            # The first factor varies fastest.
            for choice in product(*reversed(parts)):
                name = ":".join(name for name, _ in reversed(choice)) or "Intercept"
                if name in columns:
                    raise FormulaError(f"Two terms of {formula!r} are both named {name!r}.")
                ones = np.ones(len(evaluator.frame))
                columns[name] = math.prod((column for _, column in choice), start=ones)
                evaluator.require_finite(name, columns[name])
    return columns


def _evaluate(
    factor: Factor, evaluator: Evaluator, levels: dict[str, list[str]]
) -> Categorical | Basis | np.ndarray:
    tree, training = factor.tree, evaluator.weights is not None
    if isinstance(tree, ast.Call) and function_name(tree) == "C":
        column, (contrast, base, given) = evaluator.column(tree.args[0]), coding(tree)
    else:
        value = evaluator.value(tree)
        if isinstance(value, str):
            raise FormulaError(f"{factor.name} is a string. Put backticks around a column's name.")
        if not isinstance(value, Column):
            return value
        if not (is_categorical(value) if training else factor.name in levels):
            advice = f" Correct it, or write C({factor.name}) for a column of categories."
            return evaluator.numbers(tree, advice * training)
        column, contrast, base, given = value, "T", None, None
    if training:
        levels[factor.name] = learn_levels(column, given)
    return code_levels(column, levels[factor.name], contrast, base)


def _named(
    factor: Factor, value: Categorical | Basis | np.ndarray, reduced: bool
) -> list[tuple[str, np.ndarray]]:
    if isinstance(value, Categorical):
        return [(factor.name + suffix, x) for suffix, x in value.columns(reduced=reduced).items()]
    if isinstance(value, Basis):
        return [(f"{factor.name}[{j}]", x) for j, x in enumerate(value.columns.T, start=1)]
    return [(factor.name, value)]


def _blocks(terms: tuple[tuple[Factor, ...], ...], categorical: set[Factor]) -> Iterator[_Block]:
    """Code each term so that it spans nothing that earlier terms span.

    A categorical factor spans the constant and its contrasts, so a term spans one piece for each
    subset of its categorical factors. The pieces that are new make up the term's columns.
    """
    spanned: set[frozenset[Factor]] = set()
    for term in terms:
        choices = [(factor, None) if factor in categorical else (factor,) for factor in term]
        pieces = [{f: f in categorical for f in choice if f} for choice in product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(frozenset(piece) for piece in new)
        yield from _merge(new)


def _merge(pieces: list[_Block]) -> list[_Block]:
    """Join X, and X times a factor's contrasts, into X times all of that factor's levels."""
    merged: list[_Block] = []
    for piece in sorted(pieces, key=len):
        for other in merged:
            extra = [factor for factor in piece if factor not in other]
            if len(extra) == 1 and piece == {**other, extra[0]: True}:
                merged.remove(other)
                merged = _merge([*merged, {**piece, extra[0]: False}])
                break
        else:
            merged.append(piece)
    return merged
