"""An IEM's coefficients as sentences. A number appears only where the data give it a meaning.

`term_parts` first finds what each term of a formula compares. The other functions put that
comparison together with the coefficient's size, or with the reason why it has none.
"""

import ast
import enum
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from rrdph_jax.data import (
    Column,
    Design,
    Factor,
    Observations,
    find_column,
    function_name,
    listing,
    parse,
)
from rrdph_jax.inference import BOUNDARY, FIXED
from rrdph_jax.results.text import amount, amounts_told_apart

# Odds that differ by more than 1,000 times are put in words.
_HUGE = np.log(1e3)
# The logit of the least extreme probability that can count as on the boundary.
_CERTAIN = np.log(1e4)
_MOST_NAMED = 5


class Choice(NamedTuple):
    """The words for what one block of coefficients decides."""

    odds: str
    happens: str
    always: str
    never: str


CHOICES = {
    "inertia": Choice(
        odds="staying at a level",
        happens="a subject stays at its level for another step",
        always="subjects always stay at their level, and so never end",
        never="subjects always leave a level after one step",
    ),
    "escalation": Choice(
        odds="going up rather than down",
        happens="a subject that leaves its level goes up rather than down",
        always="subjects always move up when they leave a level",
        never="subjects always move down when they leave a level",
    ),
}


class Coefficient(NamedTuple):
    """An estimate and its 95% interval on the logit scale, or the reason why it has none."""

    value: float
    lower: float
    upper: float
    note: str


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
    """The comparison that a numeric factor makes. `values` is the first column that it is in."""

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


def block_sentences(
    choice: Choice, design: Design, coefficients: list[Coefficient], rows: Observations
) -> list[str]:
    """What one formula's coefficients say about these rows."""
    parts = term_parts(design, rows.covariates)
    sentences = []
    on_boundary = []
    for (term, own), coefficient in zip(parts.items(), coefficients, strict=True):
        if curves := _with_role(own, Role.CURVE):
            sentences.append(_curve_sentence(f"the odds of {choice.odds} follow", curves[0]))
        if coefficient.note == BOUNDARY:
            on_boundary.append(term)
        elif not curves:
            sentences.append(_sentence(choice, own, _baselines(own, parts.values()), coefficient))
    if on_boundary:
        logits = design.matrix(rows.covariates) @ [x.value for x in coefficients]
        logits += design.offset(rows.covariates)
        sentences += _certainties(choice, design, logits, rows)
        sentences.append(
            f"For the odds of {choice.odds}, the best fit is on the boundary, which leaves no "
            f"finite size for {listing(_meaning(term, parts[term]) for term in on_boundary)}."
        )
    return list(dict.fromkeys(sentences))


def level_sentence(choice: Choice, coefficients: dict[str, Coefficient]) -> str:
    """How the odds change with the level."""

    def factor(x: Coefficient) -> str:
        is_vague = x.upper - x.lower > _HUGE and x.lower < _HUGE and x.upper > -_HUGE
        if is_vague or x.note not in ("", FIXED):
            return "an amount that the data do not determine"
        if abs(x.value) > _HUGE:
            return "a vast factor" if x.value > 0 else "next to nothing"
        return amount(np.exp(x.value))

    if "state" in coefficients:
        step = factor(coefficients["state"])
        return f"Each level up multiplies the odds of {choice.odds} by {step}."
    factors = [f"{factor(x)} at level {j}" for j, x in enumerate(coefficients.values(), start=2)]
    return f"Against level 1, the odds of {choice.odds} are multiplied by {listing(factors, 64)}."


def reward_sentences(
    design: Design, coefficients: dict[str, Coefficient], rows: Observations, reward: str
) -> list[str]:
    """What the reward effects say. `reward` names what they multiply."""
    parts = term_parts(design, rows.covariates)
    sentences = []
    for term, x in coefficients.items():
        own = parts[term]
        if curves := _with_role(own, Role.CURVE):
            sentences.append(_curve_sentence(f"{reward} follows", curves[0]))
            continue
        clauses = [part.clause for part in own]
        clauses += [part.baseline for part in _baselines(own, parts.values())]
        if x.note in ("", FIXED):
            effect = _multiplier(reward, "is", _with_role(own, Role.CONTRAST), x)
        else:
            effect = f"the data do not determine the effect on {reward} ({x.note})."
        sentences.append(f"Where {' and '.join(clauses)}, {effect}")
    return list(dict.fromkeys(sentences))


def _curve_sentence(follows: str, curve: Part) -> str:
    return (
        f"{follows[0].upper()}{follows[1:]} {curve.clause} through several terms, so no one "
        "coefficient gives that effect. Compare predictions to see it."
    )


def _with_role(parts: list[Part], role: Role) -> list[Part]:
    return [part for part in parts if part.role is role]


def _meaning(term: str, parts: list[Part]) -> str:
    if not parts:
        return "the intercept"
    if _with_role(parts, Role.CURVE):
        return term
    kind = "effect" if _with_role(parts, Role.CONTRAST) else "odds"
    return f"the {kind} where {' and '.join(part.clause for part in parts)}"


def _baselines(own: list[Part], terms: Iterable[list[Part]]) -> list[Part]:
    """The factors that must be at their baseline for this term to be the whole of its effect."""
    contrasts = set(_with_role(own, Role.CONTRAST))
    factors = {part.factor for part in own}
    found = {
        part.factor: part
        for other in terms
        if contrasts <= set(other)
        for part in other
        if part.factor not in factors and part.role is not Role.CONDITION
    }
    return list(found.values())


def _sentence(choice: Choice, own: list[Part], baselines: list[Part], x: Coefficient) -> str:
    contrasts = _with_role(own, Role.CONTRAST)
    conditions = [part.clause for part in _with_role(own, Role.CONDITION)]
    conditions += [part.baseline for part in baselines]
    clauses = [*conditions, *(part.clause for part in contrasts)]
    where = f"where {' and '.join(clauses)}, " if clauses else ""
    if not all(part.baseline_seen for part in baselines):
        text = f"{where}a coefficient sets the odds of {choice.odds}; but that lies far outside "
        text += "the data, so it has no meaning by itself."
    elif x.note not in ("", FIXED):
        subject = "effect on the odds" if contrasts else "odds"
        text = f"{where}the data do not determine the {subject} of {choice.odds} ({x.note})."
    elif contrasts:
        text = where + _multiplier(f"the odds of {choice.odds}", "are", contrasts, x)
    else:
        text = where + _probability(choice, x)
    return text[0].upper() + text[1:]


def _probability(choice: Choice, x: Coefficient) -> str:
    def percent(logit: float) -> str:
        if abs(logit) > _HUGE:
            return "over 99.9%" if logit > 0 else "under 0.1%"
        return f"{expit(logit):.1%}"

    if x.upper - x.lower > 2 * _HUGE and x.lower < 0 < x.upper:
        return f"the data say next to nothing about the odds of {choice.odds}."
    doubt = x.note or f"95% interval {percent(x.lower)} to {percent(x.upper)}"
    return f"{choice.happens} with probability {percent(x.value)} ({doubt})."


def _multiplier(what: str, verb: str, contrasts: list[Part], x: Coefficient) -> str:
    step = np.prod([part.step for part in contrasts])
    value, lower, upper = step * np.array([x.value, x.lower, x.upper])
    beyond = ", on top of the separate effects" if len(contrasts) > 1 else ""
    unclear = lower < 0 < upper
    if np.nanmax(np.abs([value, lower, upper])) > _HUGE:
        if unclear:
            return f"the data settle neither the size nor the direction of the effect on {what}."
        direction = "higher" if value > 0 else "lower"
        if abs(value) > _HUGE:
            doubt = f" ({x.note})" if x.note else ""
            return f"{what} {verb} vastly {direction}{beyond}{doubt}."
        return f"{what} {verb} {direction}{beyond}, perhaps vastly so."
    factor, least, most = amounts_told_apart(*np.exp([value, lower, upper]))
    doubt = x.note or f"95% interval {least} to {most}"
    text = f"{what} {verb} multiplied by {factor}{beyond} ({doubt})."
    return f"{text} The data do not settle the direction of this effect." if unclear else text


def _certainties(
    choice: Choice, design: Design, logits: np.ndarray, rows: Observations
) -> list[str]:
    """Sentences on the rows whose probability of the move is 1, and on those where it is 0."""
    certain = {choice.always: logits > _CERTAIN, choice.never: logits < -_CERTAIN}
    return [
        f"{_who(chosen, design, rows)}, {what}." for what, chosen in certain.items() if chosen.any()
    ]


def _who(chosen: np.ndarray, design: Design, rows: Observations) -> str:
    """The chosen rows, by their covariates where that is short."""
    if chosen.all():
        return "In this fit"
    columns = {name: _as_written(name, design, rows) for name in design.variables}
    clauses = []
    covered = np.zeros_like(chosen)
    found = [_implying(name, column, chosen) for name, column in columns.items()]
    for clause, mask in sorted(found, key=lambda pair: -pair[1].sum()):
        if (mask & ~covered).any():
            clauses.append(clause)
            covered |= mask
    rest = pd.DataFrame(columns)[chosen & ~covered].drop_duplicates()
    if len(rest) > _MOST_NAMED:
        return f"In {rows.describe_rows(chosen)}"
    for values in rest.itertuples(index=False):
        pairs = zip(columns, values, strict=True)
        clauses.append(" and ".join(f"{name} is {value}" for name, value in pairs))
    return f"Where {', or where '.join(clauses)}"


def _as_written(name: str, design: Design, rows: Observations) -> pd.Series:
    """A covariate's values; for categories, in the data's own spelling."""
    column = Column.of(rows.covariates, name, rows.describe_rows)
    if name in design.label_variables:
        return pd.Series(column.cells.distinct).take(column.cells.codes).reset_index(drop=True)
    return column.values.reset_index(drop=True)


def _implying(name: str, column: pd.Series, chosen: np.ndarray) -> tuple[str, np.ndarray]:
    """A short condition on one covariate that only chosen rows meet, and the rows that meet it."""
    others = column[~chosen]
    mask = ~column.isin(others).to_numpy()
    values = column[mask].drop_duplicates()
    if len(values) <= _MOST_NAMED:
        return f"{name} is {' or '.join(sorted(map(str, values)))}", mask
    if pd.api.types.is_numeric_dtype(column):
        if values.min() > others.max():
            return f"{name} is at least {values.min():,.12g}", mask
        if values.max() < others.min():
            return f"{name} is at most {values.max():,.12g}", mask
    return "", np.zeros_like(mask)
