"""An IEM's coefficients as sentences. A number appears only where the data give it a meaning."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from rrdph_jax.data.columns import Column
from rrdph_jax.data.formulas.design import Design
from rrdph_jax.data.messages import listing
from rrdph_jax.data.observations import Observations
from rrdph_jax.inference.mle.uncertainty import BOUNDARY, FIXED
from rrdph_jax.reporting.numbers import amount, amounts_told_apart
from rrdph_jax.reporting.terms import Part, Role, term_parts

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


def block_sentences(
    choice: Choice, design: Design, coefficients: list[Coefficient], rows: Observations
) -> list[str]:
    """What one formula's coefficients say about these rows."""
    parts = term_parts(design, rows.covariates)
    sentences = []
    on_boundary = []
    for (term, own), coefficient in zip(parts.items(), coefficients, strict=True):
        if curves := _with_role(own, Role.CURVE):
            sentences.append(
                f"The odds of {choice.odds} follow {curves[0].clause} through several terms, so no "
                "one coefficient gives that effect. Compare predictions to see it."
            )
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
            sentences.append(
                f"{reward[0].upper()}{reward[1:]} follows {curves[0].clause} "
                "through several terms, so no one coefficient gives that effect. "
                "Compare predictions to see it."
            )
            continue
        clauses = [part.clause for part in own]
        clauses += [part.baseline for part in _baselines(own, parts.values())]
        where = f"Where {' and '.join(clauses)}"
        if x.note not in ("", FIXED):
            sentences.append(
                f"{where}, the data do not determine the effect on {reward} ({x.note})."
            )
            continue
        contrasts = _with_role(own, Role.CONTRAST)
        sentences.append(f"{where}, {_multiplier(reward, 'is', contrasts, x)}")
    return list(dict.fromkeys(sentences))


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
    """Who always makes the one choice, and who the other."""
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
