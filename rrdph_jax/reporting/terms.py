"""What each column of a design matrix compares, in words."""

import ast
import enum
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.data.columns import find_column
from rrdph_jax.data.formulas.design import Design
from rrdph_jax.data.formulas.syntax import Factor, function_name, parse


class Role(enum.Enum):
    """What a factor does in a term."""

    CONDITION = enum.auto()  # picks the subjects of one category
    CONTRAST = enum.auto()  # compares subjects with those at its baseline
    CURVE = enum.auto()  # is one of several columns that can only move together


class Part(NamedTuple):
    """One factor's share in a term.

    Attributes:
        factor: The factor's name in the formula.
        role: What it does.
        clause: The comparison or the condition; for a curve, the covariates that it follows.
        baseline: What holds where all of the factor's contrasts are 0.
        step: How much the column grows in that comparison.
        baseline_seen: Whether the baseline lies within the data.
    """

    factor: str
    role: Role
    clause: str
    baseline: str = ""
    step: float = 1.0
    baseline_seen: bool = True


def term_parts(design: Design, frame: pd.DataFrame) -> dict[str, list[Part]]:
    """The parts of each term. The intercept has none."""
    factors = list(dict.fromkeys(f for term in parse(design.formula).terms for f in term))
    uses = Counter(name for factor in factors for name in _variables(factor, design))
    matrix = design.matrix(frame)
    pieces = design.pieces
    parts: dict[str, Part] = {}
    for factor in factors:
        own = {k: piece[factor] for k, piece in enumerate(pieces) if factor in piece}
        if factor.name in design.levels:
            parts |= _of_categories(factor, design.levels[factor.name], set(own.values()))
            continue
        variables = _variables(factor, design)
        curve = Part(factor.name, Role.CURVE, " and ".join(variables), f"{factor.name} is 0")
        parts |= dict.fromkeys(own.values(), curve)
        if factor.name in own.values() and all(uses[name] == 1 for name in variables):
            parts[factor.name] = _of_number(factor, frame, matrix[:, list(own)[:1]])
    named = zip(design.terms, pieces, strict=True)
    return {term: [parts[name] for name in piece.values()] for term, piece in named}


def _variables(factor: Factor, design: Design) -> list[str]:
    names = {node.id for node in ast.walk(factor.tree) if isinstance(node, ast.Name)}
    return [name for name in design.variables if name in names]


def _called(node: ast.expr, *functions: str) -> ast.expr | None:
    """The first argument, if the node is a call of one of these functions."""
    is_call = isinstance(node, ast.Call) and function_name(node) in functions
    return node.args[0] if is_call and isinstance(node, ast.Call) else None


def _of_categories(factor: Factor, categories: list[str], coded: set[str]) -> dict[str, Part]:
    name = ast.unparse(_called(factor.tree, "C") or factor.tree)
    # The reference is the one category that has no column under treatment coding.
    uncoded = (x for x in categories if f"{factor.name}[T.{x}]" not in coded)
    reference = next(uncoded, categories[0])
    average = f"the categories of {name} are averaged"
    parts = {}
    for category in categories:
        holds = f"{name} is {category}"
        codings = {
            "": (Role.CONDITION, holds, ""),
            "T.": (Role.CONTRAST, f"{holds} rather than {reference}", f"{name} is {reference}"),
            "S.": (Role.CONTRAST, f"{holds}, against the average of its categories", average),
        }
        for prefix, meaning in codings.items():
            parts[f"{factor.name}[{prefix}{category}]"] = Part(factor.name, *meaning)
    return parts


def _of_number(factor: Factor, frame: pd.DataFrame, values: np.ndarray) -> Part:
    """`values` is the first column that the factor has a share in."""

    def contrast(clause: str, baseline: str) -> Part:
        return Part(factor.name, Role.CONTRAST, clause, baseline)

    node = _called(factor.tree, "I") or factor.tree
    name = ast.unparse(node)
    if _is_truth(node, frame):
        return contrast(f"{name} is true rather than false", f"{name} is false")
    if scaled := _called(node, "scale"):
        name = ast.unparse(scaled)
        return contrast(f"{name} is higher by one standard deviation", f"{name} is at its mean")

    # A unit may be far too small or too large a change to show.
    extent = np.ptp(values) if values.size else 1
    step = 1.0 if extent == 0 or 0.5 <= extent <= 1e3 else 10 ** np.floor(np.log10(extent / 2))
    centred = _called(node, "center")
    name = ast.unparse(centred or node)
    baseline = f"{name} is at its mean" if centred else f"{name} is 0"
    near_zero = np.abs(values).min(initial=np.inf) <= extent
    part = contrast(f"{name} is higher by {step:,.12g}", baseline)
    return part._replace(step=step, baseline_seen=bool(near_zero))


def _is_truth(node: ast.expr, frame: pd.DataFrame) -> bool:
    if isinstance(node, ast.Name):
        return pd.api.types.infer_dtype(frame[find_column(frame, node.id)]) == "boolean"
    logical = ast.Not | ast.Invert | ast.BitAnd | ast.BitOr | ast.And | ast.Or
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), logical)
