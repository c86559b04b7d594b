"""Formulas to design matrices, which stay the same from training to prediction.

formulaic parses a formula into terms, and its names for columns are kept. It never evaluates
one, because it would run any Python, and would code an unseen category as the reference.
"""

import ast
import json
import math
import re
import unicodedata
from collections.abc import Container, Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrdph_jax.data.cells import typed_alone
from rrdph_jax.data.columns import CellError, Column, Convention, Kind, find_column
from rrdph_jax.data.formulas.expressions import Evaluator
from rrdph_jax.data.formulas.levels import (
    Categorical,
    are_values,
    code_groups,
    code_levels,
    is_categorical,
    learn_groups,
    learn_levels,
)
from rrdph_jax.data.formulas.syntax import (
    STEP,
    Factor,
    category_source,
    coding,
    function_name,
    parse,
    step_calls,
    unquoted,
    variables_in,
)
from rrdph_jax.data.formulas.transforms import Basis, as_counts
from rrdph_jax.support import DataError, FormulaError, StorageError

# A block of columns: each factor in it, and whether that factor leaves out its reference category.
_Block = dict[Factor, bool]
# The term of a covariate that is called Intercept.
_NOT_THE_INTERCEPT = "`Intercept`"


class _MatrixColumn(NamedTuple):
    """A column of the matrix, and the name of each factor's share in it."""

    values: np.ndarray
    pieces: dict[Factor, str]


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
        levels: The categories of each categorical factor, and the groups of each `(1 | x)`.
        state: The numbers that each stateful transform learnt.
        conventions: How each variable was written. None for a design that was saved without
            them, which reads each table by that table's own signs and compares in float64.
    """

    formula: str
    terms: tuple[str, ...]
    levels: dict[str, list[str]]
    state: dict[str, list[float]]
    conventions: dict[str, Convention] | None = field(default=None, compare=False)

    def __hash__(self) -> int:
        return hash((self.formula, self.terms))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns that the formula uses."""
        return formula_variables(self.formula)

    @property
    def offsets(self) -> tuple[str, ...]:
        """The terms whose coefficient is 1, as they were written. They are not among `terms`."""
        return tuple(factor.name for factor in parse(self.formula).offsets)

    @property
    def groups(self) -> dict[str, list[str]]:
        """For the column of each `(1 | column)`, the groups that were seen."""
        return {ast.unparse(x.tree): self.levels[x.name] for x in parse(self.formula).groups}

    def as_given(self, column: str) -> list[Any]:
        """A column's `groups` as its table had them: numbers as numbers, and text as text."""
        groups, kind = self.groups[column], self.conventions and self.conventions[column].kind
        is_stored = kind in (Kind.NUMBERS, Kind.TRUTHS) and are_values(groups)
        return [json.loads(x.lower()) for x in groups] if is_stored else groups

    @property
    def last_step(self) -> int:
        """The time at which `step()` stops growing; 0 if the formula does without it."""
        return int(self.state.get(STEP, [0])[0])

    @property
    def pieces(self) -> list[dict[Factor, str]]:
        """For each column, the factors that it is a product of, each with its part of the name."""
        # A frame with no rows tries every part of the design against the others.
        empty = pd.DataFrame({name: np.zeros(0) for name in self.variables})
        return [column.pieces for column in self._columns(empty).values()]

    @property
    def category_variables(self) -> tuple[str, ...]:
        """The variables whose values are categories, even if they are numbers."""
        return self._sources_of(self.levels)

    @property
    def label_variables(self) -> tuple[str, ...]:
        """The variables whose cells name categories, and must not be turned into numbers."""
        return self._sources_of([name for name, own in self.levels.items() if not are_values(own)])

    def _sources_of(self, names: Container[str]) -> tuple[str, ...]:
        factors = *parse(self.formula).factors, *parse(self.formula).groups
        sources = (category_source(factor) for factor in factors if factor.name in names)
        return tuple(dict.fromkeys(node.id for node in sources if isinstance(node, ast.Name)))

    @classmethod
    def train(
        cls, formula: str, frame: pd.DataFrame, weights: ArrayLike | None = None, last_step: int = 1
    ) -> "Design":
        """Learn categories and transforms from a frame whose rows have these frequencies.

        Nothing is learnt from a row of weight 0. What depends on `step()` alone learns from the
        steps up to `last_step`, each once, and so means the same for any data.

        >>> frame = pd.DataFrame({"plan": ["a", "b", "c"]})
        >>> Design.train("plan", frame, weights=[0, 1, 2]).terms
        ('Intercept', 'plan[T.c]')
        """
        counts = np.ones(len(frame)) if weights is None else np.asarray(weights, dtype=float)
        if counts.shape != (len(frame),) or not (np.isfinite(counts) & (counts >= 0)).all():
            raise DataError(f"Expected {len(frame)} weights, all finite and not negative.")
        variables = formula_variables(formula)
        if variables and not counts.any():
            raise DataError(f"There are no rows to set up the formula {formula!r} with.")
        _refuse_respelt_names(formula, frame)
        rows = _training_rows(frame, variables, counts > 0)
        conventions = {name: Column.of(rows, name).convention() for name in variables}
        state: dict[str, list[float]] = {}
        levels: dict[str, list[str]] = {}
        if parse(formula).last_steps:
            state[STEP], steps = [float(last_step)], np.arange(1, last_step + 1)
            rows = rows.assign(**{STEP: np.resize(steps, len(rows))})
            of_steps = Evaluator(pd.DataFrame({STEP: steps}), state, {}, np.ones(last_step))
            for factor in parse(formula).factors:
                if step_calls(factor.tree) and not variables_in(factor.tree):
                    _evaluate(factor, of_steps, levels)
        evaluator = Evaluator(rows, state, conventions, as_counts(counts[counts > 0]))
        for factor in parse(formula).groups:
            column = evaluator.as_stored().column(factor.tree)
            levels[factor.name] = learn_groups(column, counts[counts > 0])
        terms = tuple(_columns(formula, evaluator, levels))
        _offset(formula, evaluator)
        return cls(formula, terms, levels, evaluator.state, conventions)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The float64 matrix with a row for each of the frame's and a column for each term."""
        columns = [column.values for column in self._columns(frame).values()]
        return np.column_stack([np.zeros((len(frame), 0)), *columns])

    def offset(self, frame: pd.DataFrame) -> np.ndarray:
        """For each row, the sum of the formula's offsets."""
        return _offset(self.formula, Evaluator(frame, self.state, self.conventions))

    def members(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """For each of `groups`, each row's group. See `code_groups`."""
        stored = Evaluator(frame, self.state, self.conventions).as_stored()
        factors = parse(self.formula).groups
        return [code_groups(stored.column(x.tree), self.levels[x.name]) for x in factors]

    def ingredients(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Columns in which two rows agree only if their terms and offsets do, at every step."""
        parsed, found = parse(self.formula), self.members(frame)
        evaluator = Evaluator(frame, self.state, self.conventions)
        with np.errstate(all="ignore"):
            for factor in (*parsed.factors, *parsed.offsets):
                if step_calls(factor.tree) or factor in parsed.offsets:
                    found += [Column.of(frame, x).groups()[0] for x in variables_in(factor.tree)]
                else:
                    value = _evaluate(factor, evaluator, self.levels)
                    found += [column for _, column in _named(factor, value, reduced=False)]
        return found

    def rows_to_keep(self, frame: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
        """The mask of all rows but those that have weight 0 and cannot be coded."""
        kept = np.ones(len(frame), dtype=bool)
        weightless = weights == 0
        while (kept & weightless).any():
            try:
                self._columns(frame[kept])
                self.offset(frame[kept])
                self.members(frame[kept])
                break
            except DataError as error:
                refused = np.zeros(len(frame), dtype=bool)
                if isinstance(error, CellError):
                    refused[kept] = error.rows
                # Rows of weight 0 can also spoil the others, as by another decimal mark.
                kept &= ~(refused & weightless) if (refused & weightless).any() else ~weightless
        return kept

    def to_json(self) -> dict[str, Any]:
        """The design as plain JSON values."""
        saved = {name: value for name, value in asdict(self).items() if value is not None}
        return json.loads(json.dumps(saved))

    @classmethod
    def from_json(cls, saved: Any) -> "Design":
        """Rebuild a design from `to_json`, or raise a StorageError. Runs no code from it."""
        try:
            levels = {name: _list_of(str, items) for name, items in saved["levels"].items()}
            state = {name: _list_of(float, items) for name, items in saved["state"].items()}
            design = cls(saved["formula"], tuple(_list_of(str, saved["terms"])), levels, state)
            if "conventions" in saved:
                conventions = {x: _convention(saved["conventions"][x]) for x in design.variables}
                design = replace(design, conventions=conventions)
            if not all(design.groups.values()):
                raise ValueError("a group effect has no groups")
            names = [":".join(own.values()) or "Intercept" for own in design.pieces]
            if names != ["Intercept" if x == _NOT_THE_INTERCEPT else x for x in design.terms]:
                raise ValueError("its terms do not follow from its formula and categories")
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise StorageError(f"The saved formula is damaged: {reason.rstrip('.')}.") from error
        return design

    def _columns(self, frame: pd.DataFrame) -> dict[str, _MatrixColumn]:
        return _columns(self.formula, Evaluator(frame, self.state, self.conventions), self.levels)


def _refuse_respelt_names(formula: str, frame: pd.DataFrame) -> None:
    """Refuse a bare name that Python reads as another column's, as it reads Nº as No."""
    for word in frame.columns.intersection(re.split(r"[^\w\x80-\U0010ffff]+", unquoted(formula))):
        read = unicodedata.normalize("NFKC", word)
        if read in formula_variables(formula) and find_column(frame, read) != word:
            raise FormulaError(f"In the formula {formula!r}, put backticks around {word}.")


def _training_rows(
    frame: pd.DataFrame, variables: tuple[str, ...], kept: np.ndarray
) -> pd.DataFrame:
    """The kept rows of the variables, typed as if there were no others."""
    names = {find_column(frame, name) for name in variables}
    rows = typed_alone(frame, kept, names)
    for name in names:
        # Text such as "None" has been taken for a value so far, and must not now become a gap.
        if rows[name].isna().any():
            rows[name] = frame[name].array[kept]
    return rows


def _convention(saved: dict[str, Any]) -> Convention:
    return Convention(Kind(saved["kind"]), saved["mark"], saved["delimiter"], saved["bits"])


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
) -> dict[str, _MatrixColumn]:
    """The matrix's columns by name. While training, this also fills in `levels`."""
    terms = parse(formula).terms
    columns: dict[str, _MatrixColumn] = {}
    # Values that are not finite are reported with their rows, not as NumPy's warnings.
    with np.errstate(all="ignore"):
        factors = parse(formula).factors
        values = {factor: _evaluate(factor, evaluator, levels) for factor in factors}
        for block in _blocks(terms, {f for f in factors if isinstance(values[f], Categorical)}):
            parts = [_named(factor, values[factor], reduced) for factor, reduced in block.items()]
            # The first factor varies fastest.
            for choice in product(*reversed(parts)):
                pieces = dict(zip(block, (name for name, _ in reversed(choice)), strict=True))
                ones = np.ones(len(evaluator.frame))
                column = math.prod((values for _, values in choice), start=ones)
                name = ":".join(pieces.values()) or "Intercept"
                if pieces and name == "Intercept" and (() in terms or (column != 1).any()):
                    name = _NOT_THE_INTERCEPT
                if name in columns:
                    raise FormulaError(f"Two terms of {formula!r} are both named {name!r}.")
                evaluator.require_finite(name, column)
                columns[name] = _MatrixColumn(column, pieces)
    return columns


def _offset(formula: str, evaluator: Evaluator) -> np.ndarray:
    total = np.zeros(len(evaluator.frame))
    for factor in parse(formula).offsets:
        with np.errstate(all="ignore"):
            total = total + evaluator.numbers(factor.tree)
        evaluator.require_finite(factor.name, total)
    return total


def _evaluate(
    factor: Factor, evaluator: Evaluator, levels: dict[str, list[str]]
) -> Categorical | Basis | np.ndarray:
    """A factor's value in each row. While training, this also learns its categories."""

    def categorical(
        column: Column, contrast: str = "T", base: object = None, given: list | None = None
    ) -> Categorical:
        if evaluator.weights is not None and factor.name not in levels:
            levels[factor.name] = learn_levels(column, given, evaluator.weights)
        return code_levels(column, levels[factor.name], contrast, base)

    tree = factor.tree
    if isinstance(tree, ast.Call) and function_name(tree) == "C":
        return categorical(evaluator.as_stored().column(tree.args[0]), *coding(tree))
    value = evaluator.value(tree)
    if isinstance(value, str):
        raise FormulaError(f"{factor.name} is a string. Put backticks around a column's name.")
    if not isinstance(value, Column):
        return value
    if evaluator.weights is None:
        return categorical(value) if factor.name in levels else evaluator.numbers(tree)
    if is_categorical(value, evaluator.weights):
        return categorical(value)
    advice = f" Correct it, or write C({factor.name}) for a column of categories."
    return evaluator.numbers(tree, advice)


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
    """Join X, and X times a factor's contrasts, into X times all of that factor's categories."""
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
