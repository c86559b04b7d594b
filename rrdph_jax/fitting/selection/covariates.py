"""The terms through which each covariate may act, chosen so that no candidate is too slow."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rrdph_jax.data import (
    Column,
    Design,
    Observations,
    as_written,
    find_column,
    formula_variables,
    level_key,
    parse,
    show,
)
from rrdph_jax.fast import grid_area
from rrdph_jax.fitting.subjects import subjects_of
from rrdph_jax.support import DataError, FormulaError, ParameterError, label, option, warn

# Each distinct row of the moves' covariates has a grid, as large as its longest time squared. These
# limits are on their sum, beyond twice that of one grid for all.
_AREA_WHILE_SCREENING = 1e5
_QUICK_AREA = 2e5
# The search of a larger table may take longer.
_AREA_A_SUBJECT, _AREAS_AT_THE_END = 400, (5e5, 1e6)
_GRIDS_WHILE_SCREENING = 64
_FEWEST_AT_RISK = 20
# The steps to which a covariate may be rounded, in standard deviations. The fine ones lose at most
# about 5% of its variance.
_FINE_ROUNDINGS, _COARSE_ROUNDING = (0.25, 0.5), 1.0


class FormulaTerm(NamedTuple):
    """A piece of a formula, the names of its columns, and the terms of which it is a product."""

    text: str
    columns: tuple[str, ...]
    factors: tuple[str, ...] = ()

    def times(self, other: "FormulaTerm") -> "FormulaTerm":
        """Its interaction with a term of one column."""
        columns = tuple(f"{name}:{other.text}" for name in self.columns)
        return FormulaTerm(f"{self.text}:{other.text}", columns, (self.text, other.text))


Terms = tuple[FormulaTerm, ...]


class Places(NamedTuple):
    """The covariates as the candidates take them."""

    given: Terms
    coarse: Terms  # those with so few values that they cost next to nothing in the moves
    moves: Terms  # rounded where they must be
    rewards: Terms  # in logs where that suits the totals better
    steady: Terms  # those of `rewards` that never change within a subject, as frailty needs
    is_quick: bool  # whether the moves can still be fitted from several starts
    ages: Terms  # `step()` and its logarithm, if the times are long enough to show a course


class _Covariate(NamedTuple):
    term: FormulaTerm
    matrix: np.ndarray
    is_number: bool

    @classmethod
    def of(cls, text: str, rows: Observations, sample: Observations | None = None) -> "_Covariate":
        design = Design.train(text, rows.covariates, rows.weights)
        matrix = design.matrix((sample or rows).covariates)[:, 1:]
        is_number = not design.levels and matrix.shape[1] == 1
        return cls(FormulaTerm(text, design.terms[1:]), matrix, is_number)

    @property
    def n_values(self) -> int:
        return len(np.unique(self.matrix, axis=0))


def terms_of(data: Observations, covariates: Sequence[str] | None) -> list[str]:
    """The covariates, each a column's name or a call such as "C(x)", as a formula writes them."""
    names = [covariates] if isinstance(covariates, str) else covariates
    names = [] if names is None else list(names)
    if not all(isinstance(name, str) for name in names):
        raise ParameterError(
            f"{option('covariates')}: expected names of columns, got {names!r:.80}."
        )
    return list(dict.fromkeys(_as_term(data, name) for name in names))


def _as_term(data: Observations, name: str) -> str:
    try:
        column = str(find_column(data.covariates, name))
    except DataError:
        if not name.endswith(")"):
            raise
        if parse(name).groups:
            raise ParameterError(
                f"The search takes no group effects. Add {name} to the model that it chooses."
            ) from None
        return name
    return as_written(column)


def columns_of(data: Observations, covariates: Sequence[str] | None) -> list[str]:
    """The columns that the covariates use."""
    names = [name for term in terms_of(data, covariates) for name in formula_variables(term)]
    data.check_covariates(names)
    return list(dict.fromkeys(names))


def places_of(
    names: Sequence[str] | None,
    rows: Observations,
    quick: Observations,
    data: Observations | None = None,
) -> Places:
    """For rows whose weights are all above 0, and those that stand for them while screening.

    `data` has the rows from which those were taken, and explains why a covariate is left out.
    """
    subjects, data = rows, (data or rows).stretches
    rows, quick = rows.stretches, quick.stretches
    covariates = []
    for text in terms_of(rows, names):
        if (covariate := _varying(text, rows, data, names)) is not None:
            covariates.append(covariate)
    coarse = _coarse([_Covariate.of(x.term.text, rows, quick) for x in covariates], quick)
    moves = next(x for x, area in _roundings(covariates, rows) if _fit(x, rows, area))
    rewards = [_for_rewards(x, covariates, rows) for x in covariates]
    groups = covariates, coarse, moves, rewards
    given, few, moving, paying = (tuple(x.term for x in group) for group in groups)
    steady = tuple(
        term
        for term in paying
        if not any(subjects.changes(x).any() for x in formula_variables(term.text))
    )
    is_quick = _fit(moves, rows, _QUICK_AREA)
    return Places(given, few, moving, paying, steady, is_quick, _ages(subjects))


def _ages(rows: Observations) -> Terms:
    """The step stops growing where few subjects are left, as a trend past there is a guess."""
    order = np.argsort(-np.asarray(rows.time))
    time, left = np.asarray(rows.time)[order], np.cumsum(subjects_of(rows.weights)[order])
    last = time[np.searchsorted(left, _FEWEST_AT_RISK).clip(max=len(time) - 1)]
    step = "step()" if last == time[0] else f"step({last})"
    texts = (f"log({step})", step)[: max(last - 1, 0)]
    return tuple(FormulaTerm(text, (text,)) for text in texts)


def _varying(
    text: str, rows: Observations, data: Observations, names: Sequence[str] | None
) -> _Covariate | None:
    """The covariate, or None with a warning if these rows leave it too few values."""
    labels = [find_column(rows.covariates, name) for name in formula_variables(text)]
    present = data.take(data.covariates[labels].notna().all(axis=1).to_numpy())
    lacks = "only one value"
    try:
        if (covariate := _Covariate.of(text, rows)).n_values > 1:
            return covariate
    except FormulaError:
        if not all(_has_one_value(rows, name) for name in formula_variables(text)):
            if not _varies(text, present):
                raise
            lacks = "too few values"
    where = _without_the_rest(rows, present, names) if _varies(text, present) else ""
    warn(f"Left out the covariate {show(text)}, which has {lacks}{where}.")
    return None


def _has_one_value(rows: Observations, name: str) -> bool:
    cells = Column.of(rows.covariates, name, rows.describe_rows).cells
    return len({level_key(cell) for cell in cells.distinct}) == 1


def _varies(text: str, rows: Observations) -> bool:
    """Whether a term can be coded and has several values, over rows of any weight."""
    try:
        return _Covariate.of(text, rows.with_weights(np.ones(len(rows)))).n_values > 1
    except (DataError, FormulaError):
        return False


def _without_the_rest(rows: Observations, data: Observations, names: Sequence[str] | None) -> str:
    """A clause on which of the data's rows are not among these."""
    rest = data.take(~np.isin(data.source_positions, rows.source_positions))
    counted = rest.covariates[rest.weights > 0]
    labels = (find_column(counted, name) for name in columns_of(data, names))
    gappy = [f"no value in {show(x)}" for x in labels if counted[x].isna().any()]
    reasons = gappy or ["a missing value"] * bool(len(counted))
    reasons += ["weight 0"] * (not rest.weights.all())
    return f" once the rows with {' or '.join(reasons)} are left out"


def _transition_groups(covariates: Sequence[_Covariate], rows: Observations) -> np.ndarray:
    return label(np.zeros(len(rows)), *(column for x in covariates for column in x.matrix.T))


def _fit(covariates: Sequence[_Covariate], rows: Observations, area: float) -> bool:
    time = np.asarray(rows.time)
    return grid_area(time, _transition_groups(covariates, rows)) <= 2.0 * time.max() ** 2 + area


def _coarse(covariates: list[_Covariate], rows: Observations) -> list[_Covariate]:
    chosen: list[_Covariate] = []
    for covariate in sorted(covariates, key=lambda x: x.n_values):
        more = [*chosen, covariate]
        few = _transition_groups(more, rows).max() < _GRIDS_WHILE_SCREENING
        if few and _fit(more, rows, _AREA_WHILE_SCREENING):
            chosen = more
    return [x for x in covariates if any(x is other for other in chosen)]


def _roundings(
    covariates: list[_Covariate], rows: Observations
) -> Iterator[tuple[list[_Covariate], float]]:
    """The covariates as they are, then ever coarser and ever fewer, with the area each may take."""
    fine = [covariates]
    fine += [[_rounded(x, share, rows) for x in covariates] for share in _FINE_ROUNDINGS]
    most = float(np.clip(_AREA_A_SUBJECT * subjects_of(rows.weights).sum(), *_AREAS_AT_THE_END))
    for area in _QUICK_AREA, most:
        yield from ((rounded, area) for rounded in fine)
    rounded = [_rounded(x, _COARSE_ROUNDING, rows) for x in covariates]
    yield rounded, most
    while rounded:
        finest = max(rounded, key=lambda x: x.n_values)
        rounded = [x for x in rounded if x is not finest]
        yield rounded, most


def _rounded(covariate: _Covariate, share: float, rows: Observations) -> _Covariate:
    if not covariate.is_number:
        return covariate
    variance = np.cov(covariate.matrix[:, 0], aweights=subjects_of(rows.weights), ddof=0)
    wanted = share * np.sqrt(variance)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(wanted))
    step = steps[np.abs(np.log(steps / wanted)).argmin()]
    divisor = "" if step == 1 else f" / {step:g}"
    rounded = _Covariate.of(f"round({covariate.term.text}{divisor})", rows)
    return rounded if 1 < rounded.n_values < covariate.n_values / 1.5 else covariate


def _for_rewards(
    covariate: _Covariate, covariates: list[_Covariate], rows: Observations
) -> _Covariate:
    """Its logarithm if that explains the totals clearly better, as a fee's does."""
    paid = rows.has_reward & (np.asarray(rows.totals, float) > 0)
    has_log = covariate.is_number and covariate.n_values > 2 and covariate.matrix.min() > 0
    if not has_log or subjects_of(rows.weights) @ paid < 10:
        return covariate
    others = [x.matrix for x in covariates if x is not covariate]
    log_time = np.log(np.asarray(rows.time))

    def unexplained(column: np.ndarray) -> float:
        design = np.column_stack([column, log_time, *others])[paid]
        design = (design - design.mean(0)) / np.maximum(design.std(0), 1e-300)
        logs = np.log(np.asarray(rows.totals)[paid])
        root = np.sqrt(rows.weights[paid])
        weighted = np.column_stack([root, design * root[:, None]])
        misses = weighted @ np.linalg.lstsq(weighted, logs * root)[0] - logs * root
        return float(np.log(misses @ misses + 1e-300))

    gain = unexplained(covariate.matrix) - unexplained(np.log(covariate.matrix))
    # This is twice the gain in a normal regression's log-likelihood.
    is_better = gain * rows.weights[paid].sum() > 4
    return _Covariate.of(f"log({covariate.term.text})", rows) if is_better else covariate
