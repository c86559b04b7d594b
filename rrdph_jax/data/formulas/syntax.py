"""Parses formulas and checks them against an allow-list, without evaluating anything."""

import ast
import inspect
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from keyword import iskeyword
from typing import Any

import numpy as np

from rrdph_jax.data.formulas.transforms import ELEMENTWISE, STATEFUL
from rrdph_jax.data.messages import show
from rrdph_jax.support import FormulaError

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_SIGNATURES: dict[str, Callable[..., Any]] = {
    "I": lambda x, /: None,
    "C": lambda x, /, contrasts=None, *, levels=None: None,
    "where": lambda condition, x, y, /: None,
    "step": lambda last=None, /: None,
    **ELEMENTWISE,
    **STATEFUL,
}
# The column in which a frame gives `step()` its values.
STEP = "step()"
_CONTRASTS = {"contr.treatment": "T", "Treatment": "T", "contr.sum": "S", "Sum": "S"}
_STAND_IN = re.compile(r"_quoted_(\d+)_")
_QUOTED = re.compile(
    r"""\bQ\((['"])(?P<in_q>.+?)\1\)|`(?P<in_ticks>(?:[^`]|``)+)`|(?P<bare>_quoted_\d+_)"""
    r"""|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
)
# A string, or else (1 | column), which formulaic is shown as a call of the stand-in.
_GROUP = re.compile(_QUOTED.pattern + r"|(?<![\w)])\(\s*1\s*\|\s*(?P<column>[^\W\d]\w*)\s*\)")
_GROUP_STAND_IN = "_group_"
_HOW_TO_GROUP = "a group effect has one column and stands alone, as in 'x + (1 | region)'."
_MAX_POWER = 4


@dataclass(frozen=True)
class Factor:
    """A column or an expression, with the name that it has in terms."""

    name: str
    tree: ast.expr = field(compare=False)


@dataclass(frozen=True)
class Parsed:
    """A formula's parts.

    Attributes:
        terms: Each is a product of factors. The empty product is the intercept.
        variables: The columns that it uses.
        offsets: Each `offset(x)`, whose tree is that of x.
        groups: Each `(1 | x)`, likewise.
    """

    terms: tuple[tuple[Factor, ...], ...]
    variables: tuple[str, ...]
    offsets: tuple[Factor, ...] = ()
    groups: tuple[Factor, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        """Each factor of its terms, once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def last_steps(self) -> set[int | None]:
        """The argument of each call of `step`, or None for a call without one."""
        calls = (x for own in (*self.factors, *self.offsets) for x in step_calls(own.tree))
        return {constant(call.args[0]) if call.args else None for call in calls}


def parse(formula: str) -> Parsed:
    """Parse and check a formula, or raise a FormulaError."""
    if not isinstance(formula, str):
        raise FormulaError(f"A formula is text, such as '1 + x', not {show(formula)}.")
    try:
        return _parse(formula.strip().removeprefix("~").strip())
    except FormulaError as error:
        raise FormulaError(f"In the formula {formula!r}: {error}") from None
    except (RecursionError, MemoryError):
        raise FormulaError(f"The formula {show(formula)} is nested too deeply.") from None


def step_calls(tree: ast.expr) -> list[ast.Call]:
    """The calls of `step` in an expression."""
    return [x for x in ast.walk(tree) if isinstance(x, ast.Call) and function_name(x) == "step"]


def variables_in(tree: ast.expr) -> list[str]:
    """The columns that an expression uses."""
    return _check(tree)


def with_step_for(formula: str, is_time: Callable[[str], bool]) -> str:
    """The formula with `step()` in place of each name that is the time's."""

    def replaced(match: re.Match[str]) -> str:
        name = match["in_q"] or (match["in_ticks"] or "").replace("``", "`") or match["name"]
        return STEP if name in parse(formula).variables and is_time(name) else match[0]

    return re.sub(_QUOTED.pattern + r"|(?P<name>\b[^\W\d]\w*\b(?!\s*\())", replaced, formula)


def as_written(column: str) -> str:
    """A column's name as a formula writes it: in backticks, unless Python reads it as itself."""
    is_plain = column.isidentifier() and unicodedata.is_normalized("NFKC", column)
    return column if is_plain and not iskeyword(column) else _in_backticks(column)


def unquoted(formula: str) -> str:
    """A formula without its strings and its quoted names."""
    return _QUOTED.sub(" ", formula)


def _in_backticks(column: str) -> str:
    return f"`{column.replace('`', '``')}`"


def function_name(call: ast.Call) -> str:
    """The name of a call's function, without the prefix that NumPy's functions may have."""
    name = ast.unparse(call.func)
    bare = name.removeprefix("np.")
    return bare if bare in ELEMENTWISE or bare == "where" else name


def category_source(factor: Factor) -> ast.expr:
    """What gives a categorical factor its categories: x, whether it stands in C(x) or I(x)."""
    node = factor.tree
    while isinstance(node, ast.Call) and function_name(node) in ("C", "I"):
        node = node.args[0]
    return node


def constant(node: ast.expr) -> Any:
    """The value of a number, a string or a list of them."""
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        value = None
    items = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str | int | float) for item in items):
        raise FormulaError(f"{ast.unparse(node)} must be a number, a string or a list of them.")
    return list(value) if isinstance(value, tuple) else value


def coding(call: ast.Call) -> tuple[str, Any, list | None]:
    """The contrast ("T" or "S"), the reference and the categories that a call of C asks for."""
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    levels = constant(options["levels"]) if "levels" in options else None
    if not isinstance(levels, list | None):
        raise FormulaError("levels must be a list.")
    node = call.args[1] if len(call.args) > 1 else options.get("contrasts")
    if node is None:
        return "T", None, levels
    kind = _CONTRASTS.get(ast.unparse(node.func if isinstance(node, ast.Call) else node))
    named = node.keywords if isinstance(node, ast.Call) else []
    arguments = [*getattr(node, "args", []), *(keyword.value for keyword in named)]
    known = all(keyword.arg in ("base", "reference") for keyword in named)
    if kind is None or not known or len(arguments) > (kind == "T"):
        raise FormulaError("the contrasts of C may be contr.treatment('category') or contr.sum.")
    return kind, constant(arguments[0]) if arguments else None, levels


@lru_cache(maxsize=256)
def _parse(text: str) -> Parsed:
    if text == "1":
        return Parsed(((),), ())
    if not text:
        raise FormulaError("it is empty. Write '1' for no covariates.")
    # formulaic cannot quote a Python keyword inside a call, so it sees only stand-ins.
    quoted: dict[str, int] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = match["in_q"] or match["bare"] or (match["in_ticks"] or "").replace("``", "`")
        return f"_quoted_{quoted.setdefault(name, len(quoted))}_" if name else match[0]

    def restore(code: str, write: Callable[[str], str] = str) -> str:
        names = {str(number): write(name) for name, number in quoted.items()}
        return _STAND_IN.sub(lambda match: names.get(match[1], match[0]), code)

    def as_call(match: re.Match[str]) -> str:
        return f"{_GROUP_STAND_IN}({match['column']})" if match["column"] else match[0]

    terms, offsets, groups = [], [], []
    variables = []
    for term in _formulaic_terms(_GROUP.sub(as_call, _QUOTED.sub(stand_in, text))):
        factors = []
        for factor in term.factors:
            method = factor.eval_method.value
            if method == "lookup":
                factors.append(Factor(restore(factor.expr), ast.Name(restore(factor.expr))))
            elif method == "python":
                tree = ast.parse(factor.expr, mode="eval").body
                for node in ast.walk(tree):
                    if isinstance(node, ast.Name):
                        node.id = restore(node.id)
                factors.append(Factor(restore(factor.expr, _in_backticks), tree))
            elif factor.expr != "1":
                raise FormulaError(f"to multiply by {factor.expr}, write I({factor.expr} * x).")
        match factors:
            case [Factor(name, ast.Call(ast.Name("offset"), [argument], []))]:
                offsets.append(Factor(name, argument))
                variables += _check(argument)
            case [Factor(_, ast.Call(ast.Name(call), [ast.Name(name)]))] if call == _GROUP_STAND_IN:
                groups.append(Factor(f"1 | {name}", ast.Name(name)))
                variables.append(name)
            case _:
                terms.append(tuple(factors))
                variables += [name for factor in factors for name in _check(factor.tree)]
    if not (terms or offsets or groups):
        raise FormulaError("it has no terms. Write '1' for no covariates.")
    return Parsed(
        tuple(terms), tuple(dict.fromkeys(variables)), tuple(offsets), tuple(dict.fromkeys(groups))
    )


def _formulaic_terms(text: str) -> list[Any]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos import tokenize

    try:
        tokens = [token.token for token in tokenize(text)]
        if "~" in tokens or "|" in tokens or "." in tokens:
            more = f" Also, {_HOW_TO_GROUP}" * ("|" in tokens)
            raise FormulaError(f"write only a sum of covariates, such as '1 + x + group'.{more}")
        unbracketed = [token for token in tokens if token != "("]
        if any(sign == "-" and x.startswith("offset(") for sign, x in pairwise(unbracketed)):
            raise FormulaError("to subtract an offset, write + offset(-x).")
        for (before, operator), (_, power) in pairwise(pairwise(tokens)):
            # As a formula, x**2 is x crossed with itself, which is plain x.
            if operator in ("**", "^") and before != ")":
                raise FormulaError("for a power of a covariate, write I(x**2).")
            if operator in ("**", "^") and not (power.isdigit() and int(power) <= _MAX_POWER):
                raise FormulaError(f"interactions may go up to order {_MAX_POWER}.")
        return list(Formula(text))
    except FormulaError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
        raise FormulaError(
            f"it cannot be parsed ({reason.rstrip('.')}). "
            "Put backticks around a column name that holds spaces or signs."
        ) from None


def _check(node: ast.expr) -> list[str]:
    """The columns in an expression. Whatever is not listed here is refused."""
    match node:
        case ast.Name(id=name):
            return [name]
        case ast.Constant(value=str() | int() | float()):
            return []
        case ast.UnaryOp(operand=operand):
            return _check(operand)
        case ast.BinOp(op=ast.BitXor()):
            raise FormulaError("for a power, write ** instead of ^.")
        case ast.BinOp(op=op) if type(op) in ARITHMETIC or isinstance(op, ast.BitAnd | ast.BitOr):
            return _check(node.left) + _check(node.right)
        case ast.BoolOp(values=operands):
            return [name for operand in operands for name in _check(operand)]
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[ast.List() | ast.Tuple()]):
            constant(node.comparators[0])
            return _check(node.left)
        case ast.Compare(ops=ops) if all(type(op) in COMPARISONS for op in ops):
            operands = [node.left, *node.comparators]
            if any(isinstance(getattr(x, "op", None), ast.BitAnd | ast.BitOr) for x in operands):
                raise FormulaError("put brackets around each comparison: (x > 0) & (y > 0).")
            return [name for operand in operands for name in _check(operand)]
        case ast.Call():
            return _check_call(node)
    raise FormulaError(
        f"{ast.unparse(node)} is not allowed. Formulas may use columns, numbers, strings, "
        "arithmetic, comparisons and a few functions. Put backticks around a column name that "
        "holds dots, spaces or signs."
    )


def _check_call(call: ast.Call) -> list[str]:
    name = function_name(call)
    if name == "offset":
        raise FormulaError(
            "offset takes one argument and stands alone, as in 'x + offset(log(z))'."
        )
    if name == _GROUP_STAND_IN:
        raise FormulaError(_HOW_TO_GROUP)
    if name not in _SIGNATURES:
        allowed = ", ".join(sorted([*_SIGNATURES, "offset"]))
        raise FormulaError(f"the function {name} is not allowed. The functions are {allowed}.")
    options = {keyword.arg or "**": keyword.value for keyword in call.keywords}
    try:
        learn = [None] * (name in STATEFUL)
        inspect.signature(_SIGNATURES[name]).bind(*learn, *call.args, **options)
    except TypeError as error:
        raise FormulaError(f"{ast.unparse(call)} has the wrong arguments ({error}).") from None
    if name == "step":
        if any(type(x) is not int or x < 1 for x in map(constant, call.args)):
            raise FormulaError("step takes the time at which it stops growing, as in step(72).")
        return []
    if name == "C":
        coding(call)
    elif name in STATEFUL:
        for option in [*call.args[1:], *options.values()]:
            constant(option)
    else:
        return [column for argument in call.args for column in _check(argument)]
    return _check(call.args[0])
