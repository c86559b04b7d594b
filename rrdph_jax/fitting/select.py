"""`select_model`: from data and covariates to the IEM that suits them, and a table of the rest."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.analysis.fitted import Rival, close_gap
from rrdph_jax.arguments import checked_count
from rrdph_jax.data.observations import Observations, rows_for_model
from rrdph_jax.data.reader import as_observations
from rrdph_jax.errors import DataError, FitWarning, ParameterError, RRDPHError
from rrdph_jax.fitting.selection.clock import Clock, StoppedError
from rrdph_jax.fitting.selection.covariates import columns_of, places_of
from rrdph_jax.fitting.selection.recipes import Menu
from rrdph_jax.fitting.selection.strategy import Strategy
from rrdph_jax.fitting.selection.trials import Trial, Trials
from rrdph_jax.fitting.subjects import screening_rows
from rrdph_jax.fitting.validation import warn_of_heavy_rows
from rrdph_jax.inference.exact_totals import EXACT_TOTALS
from rrdph_jax.inference.options import Options
from rrdph_jax.inference.placement import Placement
from rrdph_jax.laws.registry import law_class
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.penalty import checked_scale
from rrdph_jax.options import option
from rrdph_jax.progress import Progress
from rrdph_jax.results.fit import Fit
from rrdph_jax.results.selection import Selection
from rrdph_jax.results.tables import title
from rrdph_jax.results.wording import counted

CRITERIA = ("aic", "bic", "cv")
_SCORES = "n_params", "log_likelihood", "aic", "bic"
_LEVELS = (2, 3, 4, 5, 6)
# A reading at each step can tell so many apart.
_MORE_LEVELS = (8, 10, 12)
# Bernoulli rewards make a total above the time impossible. The data must show such a ceiling, by
# at least this share of the subjects reaching it after more than one visit.
_AT_THE_CEILING = 0.02
# Likewise for a floor under each visit's reward, which at least so many subjects must be on too.
_ON_THE_FLOOR, _FEWEST_ON_THE_FLOOR = 0.01, 10


def select_model(
    data: Any,
    covariates: Sequence[str] | None = None,
    n_states: int | Iterable[int] | None = None,
    laws: str | Iterable[str] | None = None,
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

    It chooses the law, the number of levels and their spacing, frailty, the start, the moves, and
    where each covariate acts. With a reading at each step it also tries a free mean for each level.
    Ctrl-C ends the search, and returns the best so far.

    Args:
        data: Observations, or any source with the columns "time" and "reward".
        covariates: The columns that may matter, or terms such as "C(region)". Rows that lack one
            are left out of every candidate.
        n_states: The number of levels, or those to choose from. By default 2 to 6, and with a
            reading at each step also 8, 10 and 12.
        laws: The laws to choose from. By default those of counts for whole totals, and "gamma"
            for fractional ones.
        criterion: "aic", "bic", or "cv" to rank the candidates by 5-fold cross-validation.
        seed: Decides the starts, the samples and the folds.
        penalty: See `fit`. Here it is on by default, and the same for every candidate.
        progress: See `fit`.
        devices: See `fit`.
        schedule: See `fit`.
        max_seconds: After so long, return the best so far, with a warning that says what was not
            tried. The search always goes on until one candidate has been fitted to all the rows.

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
    given = as_observations(data)
    rows = _usable_rows(given, covariates)
    if criterion == "cv":
        warn_of_heavy_rows(rows.weights)
    allowed, opening = _laws(laws, rows)
    is_discrete = law_class(allowed[0]).is_discrete
    rows = rows.with_whole_rewards() if is_discrete else rows.with_real_rewards()
    readings = rows.stretches
    is_stepwise = rows.has_histories and np.all(np.asarray(readings.time)[readings.has_reward] == 1)
    levels, opening_levels = _levels(n_states, _LEVELS + _MORE_LEVELS * bool(is_stepwise))
    quick = screening_rows(rows, seed)
    places = places_of(covariates, rows, quick, given)
    of_rewards = rows.shows_rewards, _least_reward(readings), bool(is_stepwise)
    menu = Menu(places, allowed, opening, levels, opening_levels, *of_rewards)

    with Progress(progress) as say, options.placement.settings():
        trials = Trials(rows, scale, options, say, clock)
        strategy = Strategy(menu, trials, rows, quick, criterion)
        interrupted = False
        try:
            strategy.run()
        except StoppedError:
            pass
        except KeyboardInterrupt:
            if not strategy.eligible():
                raise
            interrupted = True
        finally:
            trials.close()
    result = _selection(strategy, interrupted)
    if interrupted:
        message = "The search was interrupted. This is the best of the candidates that had ended."
        warnings.warn(message, FitWarning, stacklevel=2)
    elif result.not_tried:
        message = (
            f"The search stopped at {option('max_seconds')} of {max_seconds:g}, with the best so "
            f"far. It did not finish: {'; '.join(result.not_tried)}."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    elif not result.best.converged:
        warnings.warn(f"The best fit {result.best.status}.", FitWarning, stacklevel=2)
    elif result.best.has_exact_totals:
        warnings.warn(EXACT_TOTALS, FitWarning, stacklevel=2)
    if doubtful := [x for x in strategy.eligible() if x.cv_doubts]:
        message = (
            f"The cross-validation of {counted(len(doubtful), 'candidate')} is in doubt. For the "
            f"{title(doubtful[0].recipe.model)}: {doubtful[0].cv_doubts}"
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _usable_rows(data: Observations, covariates: Sequence[str] | None) -> Observations:
    """The rows that every candidate can use."""
    if data.time is None or data.has_several_rewards:
        raise DataError("An IEM needs one time column and one reward column.")
    rows = rows_for_model(data, variables=columns_of(data, covariates))
    return rows.take(rows.weights > 0)


def _least_reward(rows: Observations) -> int:
    """What every visit seems to pay, if many subjects have paid just that."""
    seen = rows.take(rows.has_reward)
    if not len(seen) or np.asarray(seen.reward).dtype.kind == "f":
        return 0
    reward, time = np.asarray(seen.reward), np.asarray(seen.time)
    least = int((reward // time).min())
    on_the_floor = seen.weights @ (reward == least * time)
    return least if on_the_floor >= max(_ON_THE_FLOOR * seen.n_obs, _FEWEST_ON_THE_FLOOR) else 0


def _levels(
    n_states: int | Iterable[int] | None, usual: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The numbers of levels that may win, and those to start from."""
    if n_states is None:
        return usual, (3,)
    given = n_states if isinstance(n_states, Iterable) else [n_states]
    levels = tuple(sorted({IEM(count).n_states for count in given}))
    if not levels:
        raise ParameterError("n_states: expected at least one number of levels.")
    return levels, levels


def _laws(
    laws: str | Iterable[str] | None, rows: Observations
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The laws that may win, and those to start from."""
    if laws is not None:
        given = [laws] if isinstance(laws, str | numbers.Number) else laws
        names = tuple(dict.fromkeys(IEM(law=name).law for name in given))
        if len({law_class(name).is_discrete for name in names}) != 1:
            raise ParameterError(
                f"{option('laws')}: expected laws of counts, or gamma alone, since a probability "
                f"and a density do not compare; got {list(names)}."
            )
        return names, names
    if not rows.shows_rewards:
        return ("geometric",), ("geometric",)
    has_histories, rows = rows.has_histories, rows.stretches
    reward, time = np.asarray(rows.reward), np.asarray(rows.time)
    if np.any(reward % 1):
        return ("gamma",), ("gamma",)
    at_ceiling = np.average(
        (reward == time) & ((time > 1) | has_histories), weights=rows.weights * rows.has_reward
    )
    has_ceiling = np.all(reward <= time) and at_ceiling >= _AT_THE_CEILING
    opening = ("negative_binomial", "bernoulli") if has_ceiling else ("negative_binomial",)
    return (*opening, "poisson", "geometric"), opening


def _selection(strategy: Strategy, interrupted: bool) -> Selection:
    """The winner, with a row of the table for each model that was tried."""
    trials, rows, criterion = strategy.trials.all, strategy.rows, strategy.criterion
    best = strategy.winner()
    is_discrete = best.fitted.family.layout.law.is_discrete
    complete = [x for x in trials if x.rows is rows]
    models = {x.recipe.model for x in complete}
    screened = [x for x in trials if x.rows is not rows]
    leader = min((x.fit.aic for x in screened if x.fit is not None), default=math.nan)

    def is_scored(trial: Trial) -> bool:
        law = trial.recipe.model.layout.law
        return trial.rows is rows and trial.fit is not None and law.is_discrete == is_discrete

    def record(trial: Trial) -> dict[str, Any]:
        scored = is_scored(trial)
        return {
            **dataclasses.asdict(trial.recipe.model),
            **{name: getattr(trial.fit, name) if scored else math.nan for name in _SCORES},
            **({"cv_score": trial.cv_score} if criterion == "cv" else {}),
            "criterion": strategy.score(trial) if scored else math.nan,
            "delta": math.nan,
            "is_paper": trial is trials[0],
            "status": _status(trial, scored, is_discrete, leader),
            "seconds": trial.seconds,
        }

    shown = [best, *(x for x in complete if x is not best)]
    shown += [x for x in screened if x.recipe.model not in models]
    table = pd.DataFrame(map(record, shown))
    table["delta"] = table.criterion - table.criterion[0]
    order = [0, *table[1:].sort_values("criterion", kind="stable").index]
    fits = {k: fit for k, i in enumerate(order) if is_scored(shown[i]) and (fit := shown[i].fit)}
    table = table.loc[order].reset_index(drop=True)
    best.fitted.candidates = _rivals(best.fitted, fits.values())
    unfinished = [f"the {title(x.recipe.model)}" for x in trials if not x.is_over]
    not_tried = tuple(dict.fromkeys([*unfinished, *strategy.steps_left]))
    return Selection(best.fitted, table, fits, criterion, interrupted, not_tried)


def _rivals(best: Fit, fits: Iterable[Fit]) -> tuple[Rival, ...]:
    """The other candidates that fit about as well as the winner."""
    others = (
        Rival(x.family, x.held, x.theta, (x.aic - best.aic) / 2) for x in fits if x is not best
    )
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
