"""Evaluates a formula's checked factors on a frame, by walking their syntax trees.

Arithmetic is done in float64. But a comparison, a rounding or a category jumps at a threshold, and
a float32 lies on the wrong side of its own decimal half of the time. What meets a threshold is
therefore computed in the width in which it is stored, as pandas computes it.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import CellError, Column, Convention, Kind
from rrdph_jax.data.formulas.levels import are_texts, equal_columns, equal_to_label
from rrdph_jax.data.formulas.syntax import ARITHMETIC, COMPARISONS, STEP, constant, function_name
from rrdph_jax.data.formulas.transforms import ELEMENTWISE, STATEFUL, Basis
from rrdph_jax.data.messages import describe_frame_rows
from rrdph_jax.data.numerals import FULL, rounded
from rrdph_jax.support import FormulaError

Value = Column | Basis | np.ndarray | str

_JUMPING_FUNCTIONS = ("ceil", "floor", "round", "sign")
# The width of constants and of true and false, which take on that of whatever they meet.
_ANY_WIDTH = 0


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates on one frame. Given weights it is training, and fills in `state`.

    Attributes:
        frame: The rows.
        state: The numbers that each stateful transform learnt.
        conventions: How each variable was written in training, if that is known.
        weights: The positive weights of the training rows.
        narrow: Whether results are rounded to the width of the floats that they come from.
    """

    frame: pd.DataFrame
    state: dict[str, list[float]]
    conventions: dict[str, Convention] | None
    weights: np.ndarray | None = None
    narrow: bool = False

    def as_stored(self) -> "Evaluator":
        """An evaluator that computes in the columns' own widths, for what meets a threshold."""
        return replace(self, narrow=self.conventions is not None)

    def value(self, node: ast.expr) -> Value:
        """A column as it stands, so that its use decides how it is read; or a computed value."""
        match node:
            case ast.Name(id=name):
                return self._variable(name)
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
                evaluator = self.as_stored() if isinstance(op, ast.FloorDiv | ast.Mod) else self
                return evaluator._apply(ARITHMETIC[type(op)], [node.left, node.right])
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
        """A float64 for each row."""
        value = self.value(node)
        if isinstance(value, Column):
            numbers = value.numbers(advice)
            value.refuse(~np.isfinite(numbers), "is not a finite number.")
            return numbers
        if not isinstance(value, np.ndarray):
            raise FormulaError(f"{ast.unparse(node)} cannot be used as a number.")
        return value.astype(float)

    def truths(self, node: ast.expr) -> np.ndarray:
        """True or false for each row."""
        column = self.as_stored().column(node)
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
        column = Column(ast.unparse(node), values, partial(describe_frame_rows, self.frame))
        if not self.narrow:
            return column
        bits = int(self._widths([node]).min(initial=FULL)) or FULL
        return replace(column, trained=Convention(Kind.NUMBERS, bits=bits))

    def require_finite(self, name: str, values: np.ndarray) -> None:
        """Raise a CellError about the rows in which a computed value is not finite."""
        bad = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if bad.any():
            hint = " A spline has no value outside its bounds." * ("bs(" in name)
            rows = describe_frame_rows(self.frame, bad)
            raise CellError(f"{name} is not a finite number in {rows}.{hint}", bad)

    def _variable(self, name: str) -> Column:
        column = Column.of(self.frame, name)
        column.refuse(column.values.isna().to_numpy(), "is missing.")
        if self.conventions is None:
            return column
        return replace(column, trained=self.conventions[name])

    def _apply(self, function: Callable[..., np.ndarray], nodes: Sequence[ast.expr]) -> np.ndarray:
        """A function of some expressions' numbers, row by row, rounded if `narrow` is set."""
        operands = [self.numbers(node) for node in nodes]
        if not self.narrow:
            return function(*operands)
        widths = self._widths(nodes)
        return rounded(function(*(rounded(operand, widths) for operand in operands)), widths)

    def _widths(self, nodes: Sequence[ast.expr]) -> np.ndarray:
        """For each row, the bits of the floats in which these expressions meet."""
        return reduce(np.maximum, map(self._width, nodes), np.full(len(self.frame), _ANY_WIDTH))

    def _width(self, node: ast.expr) -> np.ndarray | int:
        match node:
            case ast.Name(id=name):
                column = self._variable(name)
                if column.trained and column.trained.kind is Kind.TRUTHS:
                    return _ANY_WIDTH
                if column.bits == FULL:
                    return FULL
                # A float32 that was widened on its way here is still one; no other number is.
                numbers = column.numbers()
                return np.where(rounded(numbers, column.bits) == numbers, column.bits, FULL)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub()):
                return self._width(node.operand)
            case ast.BinOp(op=op) if type(op) in ARITHMETIC:
                return self._widths([node.left, node.right])
            case ast.Call() if function_name(node) in STATEFUL:
                return FULL
            case ast.Call(args=arguments):
                return self._widths(arguments[1:] if function_name(node) == "where" else arguments)
        return _ANY_WIDTH

    def _call(self, call: ast.Call) -> Value:
        name = function_name(call)
        if name == "I":
            return self.value(call.args[0])
        if name == "step":
            # A frame that names no step gets the moves as they stay in the end.
            (last,) = self.state[STEP]
            return np.full(len(self.frame), last).clip(max=np.asarray(self.frame.get(STEP, last)))
        if name == "where":
            where: Callable[..., np.ndarray] = np.where
            return self._apply(partial(where, self.truths(call.args[0])), call.args[1:])
        if name in ELEMENTWISE:
            evaluator = self.as_stored() if name in _JUMPING_FUNCTIONS else self
            return evaluator._apply(ELEMENTWISE[name], call.args)
        if name not in STATEFUL:
            raise FormulaError(f"{ast.unparse(call)} cannot stand inside another expression.")
        x = replace(self, narrow=False).numbers(call.args[0])
        self.require_finite(ast.unparse(call.args[0]), x)
        value = self._transform(call, x)
        if name == "bs" and isinstance(value, Basis) and np.isnan(value.columns).any():
            return self._transform(call, self._onto_bounds(call, x))
        return value

    def _transform(self, call: ast.Call, x: np.ndarray) -> Value:
        key = ast.unparse(call)

        def learn(from_weights: Callable[[np.ndarray], list[float]]) -> list[float]:
            if self.weights is not None and key not in self.state:
                self.state[key] = [float(number) for number in from_weights(self.weights)]
                if not np.isfinite(self.state[key]).all():
                    raise FormulaError("the values are too large")
            return self.state[key]

        arguments = [constant(argument) for argument in call.args[1:]]
        options = {str(option.arg): constant(option.value) for option in call.keywords}
        try:
            return STATEFUL[function_name(call)](learn, x, *arguments, **options)
        except (ValueError, TypeError) as error:
            raise FormulaError(f"Cannot compute {key}: {str(error).rstrip('.')}.") from None

    def _onto_bounds(self, spline: ast.Call, x: np.ndarray) -> np.ndarray:
        """Move values onto the spline's bounds where narrow floats cannot tell them apart."""
        breaks = self.state[ast.unparse(spline)]
        inside = np.clip(x, breaks[0], breaks[-1])
        names = [n.id for n in ast.walk(spline.args[0]) if isinstance(n, ast.Name)]
        variables = [name for name in names if name in (self.conventions or {})]
        bits = min((self._variable(name).bits for name in variables), default=FULL)
        return np.where(rounded(inside, bits) == rounded(x, bits), inside, x)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> np.ndarray:
        stored = self.as_stored()
        first = stored.value(left)
        second = stored.value(right)
        is_equality = isinstance(op, ast.Eq | ast.NotEq)
        training = self.weights is not None
        if isinstance(first, str) or isinstance(second, str):
            if not is_equality:
                raise FormulaError(
                    f"{ast.unparse(left)} and {ast.unparse(right)} are compared as text, "
                    "which allows only ==, != and in."
                )
            label, other = (second, left) if isinstance(second, str) else (str(first), right)
            equal = equal_to_label(stored.column(other), label, training=training)
        elif (
            is_equality
            and isinstance(first, Column)
            and isinstance(second, Column)
            and are_texts(first, second)
        ):
            equal = equal_columns(first, second)
        else:
            return stored._compare_numbers(left, op, right)
        return equal if isinstance(op, ast.Eq) else ~equal

    def _compare_numbers(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> np.ndarray:
        def compare(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            self.require_finite(ast.unparse(left), first)
            self.require_finite(ast.unparse(right), second)
            return COMPARISONS[type(op)](first, second)

        return self._apply(compare, [left, right]).astype(bool)
