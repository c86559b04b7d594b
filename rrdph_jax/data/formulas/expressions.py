"""Evaluates a formula's checked factors on a frame, by walking their syntax trees."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import Column, label_of
from rrdph_jax.data.formulas.levels import level_key
from rrdph_jax.data.formulas.syntax import ARITHMETIC, COMPARISONS, constant, function_name
from rrdph_jax.data.formulas.transforms import ELEMENTWISE, STATEFUL, Basis
from rrdph_jax.data.messages import describe_frame_rows, listing, show, suggest, warn
from rrdph_jax.errors import DataError, FormulaError


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates on one frame. Given weights it is training, and fills in `state`."""

    frame: pd.DataFrame
    state: dict[str, list[float]]
    weights: np.ndarray | None = None

    def value(self, node: ast.expr) -> Column | Basis | np.ndarray | str:
        """A column as it stands, so that its use decides how it is read; or a computed value."""
        match node:
            case ast.Name(id=name):
                column = Column.of(self.frame, name, partial(describe_frame_rows, self.frame))
                column.refuse(column.values.isna().to_numpy(), "is missing.")
                return column
            case ast.Constant(value=str(text)):
                return text
            case ast.Constant(value=number):
                return np.full(len(self.frame), number, dtype=float)
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return ~self.truths(node.operand)
            case ast.UnaryOp(op=op):
                return self.numbers(node.operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(op=ast.BitAnd()):
                return self.truths(node.left) & self.truths(node.right)
            case ast.BinOp(op=ast.BitOr()):
                return self.truths(node.left) | self.truths(node.right)
            case ast.BinOp(op=op):
                return ARITHMETIC[type(op)](self.numbers(node.left), self.numbers(node.right))
            case ast.BoolOp(op=op):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(join, map(self.truths, node.values))
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op], comparators=[options]):
                found = np.zeros(len(self.frame), dtype=bool)
                for option in constant(options):
                    found |= self._compare(node.left, ast.Eq(), ast.Constant(option))
                return found if isinstance(op, ast.In) else ~found
            case ast.Compare(ops=ops):
                steps = zip(ops, pairwise([node.left, *node.comparators]), strict=True)
                return reduce(np.logical_and, (self._compare(a, op, b) for op, (a, b) in steps))
        assert isinstance(node, ast.Call)
        return self._call(node)

    def numbers(self, node: ast.expr, advice: str = "") -> np.ndarray:
        value = self.value(node)
        if isinstance(value, Column):
            numbers = value.numbers(advice)
            value.refuse(~np.isfinite(numbers), "is not a finite number.")
            return numbers
        if not isinstance(value, np.ndarray):
            raise FormulaError(f"{ast.unparse(node)} cannot be used as a number.")
        return value.astype(float)

    def truths(self, node: ast.expr) -> np.ndarray:
        column = self.column(node)
        truths = column.truths()
        column.refuse(np.isnan(truths), "is missing.")
        return truths == 1

    def column(self, node: ast.expr) -> Column:
        """Any single value for each row, as a column."""
        value = self.value(node)
        if isinstance(value, Column):
            return value
        if isinstance(value, Basis):
            raise FormulaError(f"{ast.unparse(node)} gives several columns where one is needed.")
        if isinstance(value, np.ndarray):
            self.require_finite(ast.unparse(node), value)
        values = pd.Series(value, index=pd.RangeIndex(len(self.frame)))
        return Column(ast.unparse(node), values, partial(describe_frame_rows, self.frame))

    def require_finite(self, name: str, values: np.ndarray) -> None:
        bad = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if bad.any():
            hint = " A spline has no value outside its bounds." * ("bs(" in name)
            raise DataError(
                f"{name} is not a finite number in {describe_frame_rows(self.frame, bad)}.{hint}"
            )

    def _call(self, call: ast.Call) -> Column | Basis | np.ndarray | str:
        name, arguments = function_name(call), call.args
        if name == "I":
            return self.value(arguments[0])
        if name == "where":
            return np.where(self.truths(arguments[0]), *map(self.numbers, arguments[1:]))
        if name in ELEMENTWISE:
            return ELEMENTWISE[name](*map(self.numbers, arguments))
        if name not in STATEFUL:
            raise FormulaError(f"{ast.unparse(call)} cannot stand inside another expression.")
        key, x = ast.unparse(call), self.numbers(arguments[0])
        self.require_finite(ast.unparse(arguments[0]), x)

        def learn(from_weights: Callable[[np.ndarray], list[float]]) -> list[float]:
            if self.weights is not None:
                self.state[key] = [float(number) for number in from_weights(self.weights)]
                if not np.isfinite(self.state[key]).all():
                    raise FormulaError("the values are too large")
            return self.state[key]

        options: dict[Any, Any] = {option.arg: constant(option.value) for option in call.keywords}
        try:
            return STATEFUL[name](learn, x, *map(constant, arguments[1:]), **options)
        except (ValueError, TypeError) as error:
            raise FormulaError(f"Cannot compute {key}: {str(error).rstrip('.')}.") from None

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> np.ndarray:
        compare = COMPARISONS[type(op)]
        sides = [(self.value(node), node) for node in (left, right)]
        literals = [value for value, _ in sides if isinstance(value, str)]
        if not literals and not all(_is_text(value) for value, _ in sides):
            numbers = [self.numbers(node) for node in (left, right)]
            for node, values in zip((left, right), numbers, strict=True):
                self.require_finite(ast.unparse(node), values)
            return compare(*numbers)
        if not isinstance(op, ast.Eq | ast.NotEq):
            raise FormulaError(
                f"{ast.unparse(left)} and {ast.unparse(right)} are compared as text, "
                "which allows only ==, != and in."
            )
        columns = [self.column(node) for node in (left, right)]
        for (value, _), column in zip(sides, columns, strict=True):
            if literals and not isinstance(value, str):
                self._check_spelling(column, literals[0])
        return compare(*map(_keys, columns))

    def _check_spelling(self, column: Column, literal: str) -> None:
        """A comparison with a misspelt level would be false without a word."""
        labels = [label_of(cell) for cell in column.cells.distinct]
        same = np.array([level_key(label) == level_key(literal) for label in labels], dtype=bool)
        alike = np.array([_letters(label) == _letters(literal) for label in labels], dtype=bool)
        column.refuse(
            (alike & ~same)[column.cells.codes],
            f"is spelt differently from the formula's {show(literal)}.",
        )
        if self.weights is not None and not same.any():
            warn(
                f"No row has {show(literal)} in column {show(column.name)}, which holds "
                f"{listing(map(show, labels))}.{suggest(literal, labels)}"
            )


def _is_text(value: object) -> bool:
    if not isinstance(value, Column) or value.values.dtype.kind not in "OU":
        return False
    return not value.cells.readings.is_number.any()


def _keys(column: Column) -> np.ndarray:
    keys = [level_key(cell) for cell in column.cells.distinct]
    column.refuse(
        np.array([not key for key in keys], dtype=bool)[column.cells.codes], "is missing."
    )
    return np.array(keys, dtype=object)[column.cells.codes]


def _letters(label: str) -> str:
    return re.sub(r"\s|(?<=[^\W\d])[-_](?=[^\W\d])", "", label.casefold())
