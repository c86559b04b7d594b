"""`cross_validate`: a model's score on rows that it was not fitted on."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.data import Design, Observations, listing
from rrdph_jax.fitting.bootstrap import categories_of, lacking_categories
from rrdph_jax.fitting.fits import fit_jobs
from rrdph_jax.fitting.searches import first_start
from rrdph_jax.fitting.subjects import are_counts, deal, subjects_of
from rrdph_jax.inference import HIDDEN, TOL, Likelihood, Options, Placement, noted, structural
from rrdph_jax.models import (
    USUAL_SCALE,
    IEMFamily,
    IEMLink,
    Key,
    Model,
    Params,
    Setup,
    checked_scale,
    set_up,
)
from rrdph_jax.results import Batch, CrossValidation, Fit
from rrdph_jax.support import (
    DataError,
    FitWarning,
    FormulaError,
    Progress,
    Say,
    checked_count,
    option,
    warn,
)

# A score depends on a direction if a step of this many logits moves it at this rate or more.
_STEP, _LEAST_SLOPE = 1e-3, 0.1
# A wider prior is too flat to settle a coefficient.
_WIDEST_PENALTY = 100.0
# A looser tolerance may stop a fit before it has left its start.
_LOOSEST_TOL = 1e-3
# A row of this weight widens a spline's bounds, and moves no mean and no knot.
_NO_WEIGHT = 1e-200


def cross_validate(
    model: Model,
    data: Any,
    folds: int = 5,
    seed: int = 0,
    *,
    method: str = "auto",
    init: Params | None = None,
    starts: int | None = None,
    fixed: Mapping[Key, Any] | None = None,
    penalty: bool | float | None = None,
    max_iter: int | None = None,
    tol: float = TOL,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    schedule: str = "auto",
) -> CrossValidation:
    """Fit all folds but one, score that one, and so on for each. The fits are one batch.

    A row of weight 3 is three subjects, who are dealt to the folds one by one. Each fold learns its
    transforms, penalty and starts from its training rows. Only the list of categories and the
    bounds of a spline come from all the rows, so that every row can be scored.

    A `FitWarning` names each fold whose held-out scores depend on something that its training rows
    do not determine. Such a fold is fitted without `init`, which may know the held-out rows.

    Args:
        model: See `fit`, as for the keywords.
        data: Observations, or any source with the columns "time" and "reward".
        folds: Into how many parts to split the subjects.
        seed: Decides the folds and the starts.

    Returns:
        The held-out scores.

    Raises:
        ParameterError: An option or a starting value is not valid.
        DataError: The rows cannot be read, or the model cannot produce one.
        FormulaError: A formula does not suit the data.
        LimitError: The work is past a limit. The message gives the remedy.

    Example:
        >>> rr.cross_validate(model, table, init=truth).score < fit.score()
        True
    """
    placement = Placement.of(devices, schedule)
    options = Options(method, starts, max_iter=max_iter, tol=tol, seed=seed, placement=placement)
    count = checked_count(folds, "folds", least=2)
    setup = set_up(model, data, fixed, checked_scale(penalty))
    warn_of_heavy_rows(setup.data.weights)
    with Progress(progress) as say, placement.settings():
        result, doubts = validated(setup, init, count, options, say)
    if doubts:
        warn(doubts, FitWarning)
    if init is not None and (tol > _LOOSEST_TOL or (tol > 0 and not result.fits.converged.all())):
        message = (
            "Under this tol or max_iter, a fold's fit may have stopped near init. If init was "
            "estimated from these rows, the score is too good: leave init out."
        )
        warn(message, FitWarning)
    return result


def warn_of_heavy_rows(weights: np.ndarray) -> None:
    """Warn if each row is to be held out whole, though some weigh as much as several subjects."""
    if not are_counts(weights) and weights.max() >= 2 * min(np.median(weights[weights > 0]), 1):
        warn(
            "The weights are mostly fractional, so cross-validation takes each row for one subject "
            "and holds it out whole. If a row stands for several, give their number as its weight."
        )


def validated(
    setup: Setup, init: Params | None, folds: int, options: Options, say: Say
) -> tuple[CrossValidation, str]:
    """Cross-validate a model that has been set up. Also returns any warning about the folds."""
    rows = setup.data
    first = first_start(setup, init)
    held_out = deal(rows.weights, folds, options.seed)
    parts = [_Fold(setup, weights, options.placement) for weights in held_out]

    def fitted(chosen: list[_Fold], first: np.ndarray | None) -> list[Fit]:
        fits = fit_jobs([(part.training, first) for part in chosen], options, say)
        if failures := [fit.status for fit in fits if np.isnan(fit.log_likelihood)]:
            raise DataError(
                f"{len(failures)} of {folds} folds could not be fitted. One {failures[0]}"
            )
        return fits

    fits = fitted(parts, first)
    causes = [part.undetermined(fit) for part, fit in zip(parts, fits, strict=True)]
    # What the training rows do not determine has kept the value that init gave it.
    if init is not None and (again := [k for k in range(folds) if causes[k]]):
        refits = fitted([parts[k] for k in again], first_start(setup, None))
        for k, fit in zip(again, refits, strict=True):
            fits[k], causes[k] = fit, parts[k].undetermined(fit)

    logs = np.array([part.log_probs(fit.theta) for part, fit in zip(parts, fits, strict=True)])
    sums = held_out * logs
    score = sums.sum() / rows.n_obs
    n_subjects = subjects_of(rows.weights).sum()
    with np.errstate(invalid="ignore"):
        variance = np.sum(held_out * (logs - score) ** 2) / rows.n_obs / (n_subjects - 1)
        of_rows = pd.Series(sums.sum(0) / rows.weights, rows.index, name="log_prob")
    scores = sums.sum(1) / held_out.sum(1)
    batch = Batch(fits, range(folds))
    result = CrossValidation(float(score), float(np.sqrt(variance)), scores, of_rows, batch)
    return result, _about_folds(setup, causes)


class _Fold:
    """The training rows that are left without some weight of each row, and the scores of that."""

    def __init__(self, whole: Setup, held_out: np.ndarray, placement: Placement) -> None:
        family, rows, scale = whole.family, whole.data, whole.penalty_scale
        # With weights of 0 for the held-out rows, every fold has the same shape and so one program.
        kept = rows.with_weights(rows.weights - held_out)
        if isinstance(family, IEMFamily) and any(design.state for design in family.designs):
            designs = (_retrained(design, kept, held_out) for design in family.designs)
            family = IEMFamily(family.model, *designs)
            whole = Setup.of(family, rows, whole.held)
        self.training = Setup.of(family, kept, whole.held, scale)
        self._whole = whole
        self._held_out = held_out
        self._likelihood = Likelihood(
            whole, devices=placement.devices, schedule=placement.schedule.name
        )

    def log_probs(self, theta: np.ndarray) -> np.ndarray:
        """Each held-out row's log-probability, and 0 for the other rows."""
        family = self.training.family
        params = family.unflatten(family.values(theta, self.training.held))
        return np.where(self._held_out > 0, self._likelihood.pointwise(params), 0.0)

    def undetermined(self, fit: Fit) -> str:
        """Why the training rows do not determine the held-out scores, or "" if they do."""
        if fit.penalty and fit.penalty < _WIDEST_PENALTY:
            return ""
        known = fit.uncertainty if fit.converged else fit.structure
        logs = self.log_probs(fit.theta)
        felt = {
            reason: axes[:, [self._moves(logs, fit.theta, x) for x in (known.basis @ axes).T]]
            for reason, axes in known.unsound.items()
            if axes.size and reason != HIDDEN
        }
        # No slope would show these, since estimates from all the rows are at the scores' maximum.
        whole = self._whole
        geometry = whole.geometry(fit.theta)
        if self.training.geometry(fit.theta).n_params < geometry.n_params:
            felt = {HIDDEN: known.unsound[HIDDEN]} | felt
        if not any(axes.size for axes in felt.values()):
            return ""
        notes = fit.notes_from(known._replace(unsound=felt))
        always = fit.notes_from(structural(whole.basis, geometry))
        notes = {x: note for x, note in notes.items() if always.get(x) != HIDDEN} or notes
        effects = [f"{x}: {listing(names, 4)}" for x in felt if (names := noted(notes, x))]
        lacks = self._lacks(fit)
        return "; ".join([f"they have {listing(lacks, 6)}"] * bool(lacks) + (effects or [HIDDEN]))

    def _moves(self, logs: np.ndarray, theta: np.ndarray, direction: np.ndarray) -> bool:
        """Whether any held-out score changes along a direction of theta."""
        link = self.training.link
        if isinstance(link, IEMLink):
            logits = max(np.abs(own.slopes(direction)).max() for own in link.predictors.values())
            direction = direction / (logits or 1)
        with np.errstate(invalid="ignore"):
            change = self.log_probs(theta + _STEP * direction) - logs
            return bool(np.any(np.abs(change) > _LEAST_SLOPE * _STEP))

    def _lacks(self, fit: Fit) -> list[str]:
        """What only the held-out rows have."""
        rows, kept = (x.data.take(x.data.weights > 0) for x in (self._whole, self.training))
        outcomes = {"event": "event", "total": "shows_rewards", "known exit": "sides"}
        lacks = [
            f"no {word}"
            for word, name in outcomes.items()
            if np.any(getattr(rows, name)) and not np.any(getattr(kept, name))
        ]
        gaps = lacking_categories(categories_of(fit, rows), kept)
        return lacks + [f"no {name} = {value}" for name, value in gaps]


def _retrained(design: Design, kept: Observations, held_out: np.ndarray) -> Design:
    """A formula with the transforms of the training rows, and still able to code the others.

    It stays as it is if they have too few values or categories to give the same terms.
    """
    frame, weights = kept.stretches.covariates, kept.stretches.weights
    held_out = held_out[kept.runs.owner]
    train = functools.partial(Design.train, design.formula, frame, last_step=design.last_step)
    try:
        own = train(weights)
        if (outside := ~own.rows_to_keep(frame, weights) & (held_out > 0)).any():
            own = train(np.where(outside, _NO_WEIGHT, weights))
    except (DataError, FormulaError):
        return design
    return own if (own.terms, own.groups) == (design.terms, design.groups) else design


def _about_folds(setup: Setup, causes: list[str]) -> str:
    """A warning about the folds that have a cause for doubt, or "" if none has."""
    sentences = [
        f"The training rows of fold {k} do not determine its held-out scores ({cause})."
        for k, cause in enumerate(causes)
        if cause
    ]
    if not sentences:
        return ""
    advice = "Those scores only show where the search stopped."
    if isinstance(setup.family, IEMFamily):
        advice += f" Set {option('penalty')} to {USUAL_SCALE:g}, or use fewer terms."
    more = [f"Nor do those of {len(sentences) - 5} more folds."] * (len(sentences) > 5)
    return " ".join([*sentences[:5], *more, advice])
