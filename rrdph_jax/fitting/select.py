"""`select_model`: from data and covariates to the IEM that suits them, and a table of the rest."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import pandas as pd

from rrdph_jax.analysis import Rival, close_gap
from rrdph_jax.data import Observations, as_observations, rows_for_model
from rrdph_jax.fitting.selection import (
    Clock,
    JointStrategy,
    Strategy,
    Trial,
    Trials,
    columns_of,
    menu_for,
)
from rrdph_jax.fitting.validation import warn_of_heavy_rows
from rrdph_jax.inference import EXACT_TOTALS, IEM, Options, Placement
from rrdph_jax.models import Reward, checked_scale
from rrdph_jax.results import Fit, Selection, counted, title
from rrdph_jax.support import (
    DataError,
    FitWarning,
    ParameterError,
    Progress,
    RRDPHError,
    checked_count,
    option,
    warn,
)

CRITERIA = ("aic", "bic", "cv")
_SCORES = "n_params", "log_likelihood", "aic", "bic"


def select_model(
    data: Any,
    covariates: Sequence[str] | None = None,
    n_states: int | Iterable[int] | None = None,
    laws: str | Iterable[str] | Mapping[str, Any] | None = None,
    criterion: str = "aic",
    seed: int = 0,
    *,
    penalty: bool | float | None = True,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    schedule: str = "auto",
    max_seconds: float | None = None,
) -> Selection:
    """Search for the IEM that predicts these data best.

    It chooses the law, the number of levels and their spacing, frailty, the start, the moves and
    whether they change with age, and where each covariate acts. With a reading at each step it also
    tries a free mean for each level.
    Several rewards each get a search alone, and then one together.
    Ctrl-C ends the search, and returns the best so far.

    Args:
        data: Observations, or any source with the columns "time" and "reward".
        covariates: The columns that may matter, or terms such as "C(region)". Rows that lack one
            are left out of every candidate.
        n_states: The number of levels, or those to choose from. By default 2 to 6, and with a
            reading at each step also 8, 10 and 12.
        laws: The laws to choose from. By default those of counts for whole totals, and "gamma"
            for fractional ones. With several rewards it may be a dict by their names.
        criterion: "aic", "bic", or "cv" to rank the candidates by 5-fold cross-validation.
        seed: Decides the starts, the samples and the folds.
        penalty: See `fit`. Here it is on by default, and the same for every candidate.
        progress: See `fit`.
        devices: See `fit`.
        schedule: See `fit`.
        max_seconds: After so long, return the best so far, with a warning that says what was not
            tried. If no candidate has been fitted to all the rows by then, it finishes one.

    Returns:
        The winner, and the table of candidates.

    Raises:
        ParameterError: An option or a starting value is not valid.
        DataError: The rows cannot be read, or the model cannot produce one.
        LimitError: Every candidate is past a limit.

    Example:
        >>> choice = rr.select_model(table, ["x"], n_states=3, laws="geometric")
        >>> choice.best.model.inertia, bool(choice.table.is_paper.any())
        ('x', True)
    """
    clock = Clock(max_seconds)
    if criterion not in CRITERIA:
        raise ParameterError(f"criterion must be aic, bic or cv; got {criterion!r}.")
    seed = checked_count(seed, "seed")
    scale = checked_scale(penalty)
    options = Options(seed=seed, placement=Placement.of(devices, schedule))
    n_states = list(n_states) if isinstance(n_states, Iterator) else n_states
    laws = list(laws) if isinstance(laws, Iterator) else laws
    given = as_observations(data)
    rows = _usable_rows(given, covariates)
    if criterion == "cv":
        warn_of_heavy_rows(rows.weights)
    with Progress(progress) as say, options.placement.settings():

        def strategy_for(own: Observations, laws: Any, clock: Clock) -> Strategy:
            menu, own, quick = menu_for(own, given, covariates, n_states, laws, seed)
            return Strategy(menu, Trials(own, scale, options, say, clock), own, quick, criterion)

        alone: dict[str, Strategy] = {}
        if rows.has_several_rewards:
            names = _reward_names(rows, laws)
            rows = rows.with_rewards(names)
            for k, name in enumerate(names):
                own = laws.get(name) if isinstance(laws, Mapping) else laws
                share = clock.share(len(names) - k + 1)
                alone[name] = strategy_for(rows.of_reward(k).without_others(), own, share)
                if _run(alone[name]):
                    raise KeyboardInterrupt
            trials = Trials(rows, scale, options, say, clock)
            strategy: Strategy = JointStrategy(
                alone[names[0]].menu, trials, rows, rows, criterion, alone=alone
            )
        else:
            strategy = strategy_for(rows, laws, clock)
        interrupted = _run(strategy)
    result = _selection(strategy, interrupted)
    each = {name: _selection(own, False) for name, own in alone.items()}
    cut_short = (f"for {name} alone, {x}" for name, own in each.items() for x in own.not_tried)
    result = dataclasses.replace(result, alone=each, not_tried=(*cut_short, *result.not_tried))
    result.best.not_tried = result.not_tried
    if interrupted:
        message = "The search was interrupted. This is the best of the candidates that had ended."
        warn(message, FitWarning)
    elif result.not_tried:
        message = (
            f"The search stopped at {option('max_seconds')} of {max_seconds:g}, with the best so "
            f"far. It did not finish: {'; '.join(result.not_tried)}."
        )
        warn(message, FitWarning)
    elif not result.best.converged:
        warn(f"The best fit {result.best.status}.", FitWarning)
    elif result.best.has_exact_totals:
        warn(EXACT_TOTALS, FitWarning)
    if doubtful := [x for x in strategy.eligible() if x.cv_doubts]:
        message = (
            f"The cross-validation of {counted(len(doubtful), 'candidate')} is in doubt. For the "
            f"{title(doubtful[0].recipe.model)}: {doubtful[0].cv_doubts}"
        )
        warn(message, FitWarning)
    return result


def _run(strategy: Strategy) -> bool:
    """Search until the end, the time limit or Ctrl-C. Returns whether it was the last."""
    try:
        strategy.run()
    except KeyboardInterrupt:
        if not strategy.eligible():
            raise
        return True
    finally:
        strategy.trials.close()
    return False


def _reward_names(rows: Observations, laws: object) -> list[str]:
    names = IEM(rewards=dict.fromkeys(rows.columns["reward"], Reward("poisson"))).reward_names
    if isinstance(laws, Mapping) and (strays := set(laws) - set(names)):
        raise ParameterError(f"{option('laws')}: there is no reward {strays.pop()!r}.")
    return list(names)


def _usable_rows(data: Observations, covariates: Sequence[str] | None) -> Observations:
    """The rows that every candidate can use."""
    if data.time is None:
        raise DataError("An IEM needs one time column and one reward column, or several.")
    rows = rows_for_model(data.without_others(), variables=columns_of(data, covariates))
    return rows.take(rows.weights > 0)


def _selection(strategy: Strategy, interrupted: bool) -> Selection:
    """The winner, with a row of the table for each model that was tried."""
    trials, rows, criterion = strategy.trials.all, strategy.rows, strategy.criterion
    best = strategy.winner()
    is_discrete = best.fitted.family.layout.law.is_discrete
    complete = [x for x in trials if x.rows is rows]
    models = {x.recipe.model for x in complete}
    screened = [x for x in trials if x.rows is not rows]
    leader = min((x.fit.aic for x in screened if x.fit is not None), default=math.nan)

    passed_over = strategy.passed_over()

    def is_scored(trial: Trial) -> bool:
        law = trial.recipe.model.layout.law
        return trial.rows is rows and trial.fit is not None and law.is_discrete == is_discrete

    def record(trial: Trial) -> dict[str, Any]:
        scored = is_scored(trial)
        return {
            **trial.recipe.model.options,
            **{name: getattr(trial.fit, name) if scored else math.nan for name in _SCORES},
            **({"cv_score": trial.cv_score} if criterion == "cv" else {}),
            "criterion": strategy.score(trial) if scored else math.nan,
            "delta": math.nan,
            "is_paper": strategy.is_the_papers(trial),
            "status": "misses the endings; " * (trial in passed_over)
            + _status(trial, scored, is_discrete, leader),
            "seconds": trial.seconds,
        }

    shown = [best, *(x for x in complete if x is not best)]
    shown += [x for x in screened if x.recipe.model not in models]
    table = pd.DataFrame(map(record, shown))
    table["delta"] = table.criterion - table.criterion[0]
    order = [0, *table[1:].sort_values("criterion", kind="stable").index]
    fits = {k: fit for k, i in enumerate(order) if is_scored(shown[i]) and (fit := shown[i].fit)}
    table = table.loc[order].reset_index(drop=True)
    missing = [x.fit for x in passed_over]
    best.fitted.candidates = _rivals(best.fitted, (x for x in fits.values() if x not in missing))
    unfinished = [f"the {title(x.recipe.model)}" for x in trials if not x.is_over]
    not_tried = tuple(dict.fromkeys([*unfinished, *strategy.steps_left]))
    return Selection(best.fitted, table, fits, criterion, interrupted, not_tried)


def _rivals(best: Fit, fits: Iterable[Fit]) -> tuple[Rival, ...]:
    """The other candidates that fit about as well as the winner."""
    others = (Rival(x, (x.aic - best.aic) / 2) for x in fits if x is not best)
    return tuple(x for x in others if x.gap <= close_gap(best.n_obs))


def _status(trial: Trial, is_scored: bool, is_discrete: bool, leader: float) -> str:
    if trial.recipe.model.layout.law.is_discrete != is_discrete:
        return "not fitted: it gives probabilities of whole numbers, and gamma gives densities"
    if isinstance(trial.error, RRDPHError):
        return f"failed: {trial.error}"
    if trial.error is not None:
        return f"failed: {type(trial.error).__name__}: {trial.error}"
    if trial.fit is None:
        return "interrupted"
    if is_scored:
        return trial.fit.status
    return (
        f"screened: on the screening rows its AIC is {trial.fit.aic - leader:.1f} above the least"
    )
