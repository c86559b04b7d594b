"""What maximum likelihood found, as plain data."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates.fitted_model import FittedModel, Rival
from rrdph_jax.inference import (
    HIDDEN,
    NO_SPREAD,
    UNKNOWN,
    Placement,
    Uncertainty,
    Walk,
    standard_errors,
)
from rrdph_jax.models import IEMFamily

# Another optimum is about as good if its log-likelihood is within so much.
_CLOSE = 5.0
# No model is quite right, so another model is if it is within that, or within so much a subject.
_CLOSE_A_SUBJECT = 0.01
_MOST_OPTIMA = 4


class Surroundings(Protocol):
    """What only a fit's rows can tell, and is computed on first need."""

    def fit_at(self, fit: "FitRecord", theta: np.ndarray) -> "FitRecord":
        """The fit at another of its optima."""

    def walks(self, fit: "FitRecord") -> tuple[Walk, ...]:
        """The walks from its boundary."""


def close_gap(n_obs: float) -> float:
    """The largest gap of another model that fits so many subjects about as well."""
    return max(_CLOSE, _CLOSE_A_SUBJECT * n_obs)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class FitRecord(FittedModel):
    """What maximum likelihood found.

    Attributes:
        log_likelihood: Its value at `params`.
        n_params: How many parameters are free and identified; this is what AIC and BIC count.
            A group effect counts for a share of one.
        method: "em" or "mle".
        converged: Whether the tolerance was met. An optimum on the boundary counts.
        status: `converged` in words, with the parameters that are on the boundary.
        n_iter: The iterations of the final run.
        n_evals: The passes over the data, of all runs together.
        seconds: How long the search took, or this fit's share of a batch's. NaN if unknown.
        trace: The log-likelihood at the final run's start and after each of its iterations.
        optima: Each distinct optimum, best first, and how many starts found it.
        structure: What is known of the uncertainty without the Hessian.
        information: Gives the observed information along the basis. It is called on first need.
        placement: Where it was fitted, and so where later work on it runs. None after loading.
        penalty: The standard deviation of the prior that it was fitted under, if any. `trace` and
            the optima's `gap` are then of the log-likelihood less the penalty.
        candidates: The other models of the search that chose this one, if they fit about as well.
        surroundings: None after loading, when the file has given `walks` and `other_optima`.
        not_tried: What that search left unfinished, if it was cut short.
    """

    log_likelihood: float
    n_params: float
    method: str
    converged: bool
    status: str
    n_iter: int
    n_evals: int
    trace: np.ndarray
    optima: pd.DataFrame
    structure: Uncertainty
    information: Callable[[], np.ndarray]
    placement: Placement | None = None
    penalty: float | None = None
    seconds: float = math.nan
    candidates: tuple[Rival, ...] = ()
    surroundings: Surroundings | None = None
    not_tried: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        information = functools.partial(np.asarray, self.information())
        known = {"information": information, "walks": self.walks, "other_optima": self.other_optima}
        return vars(self) | known | {"placement": None, "surroundings": None}

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `n_obs` as the sample size."""
        return math.log(self.n_obs or math.nan) * self.n_params - 2 * self.log_likelihood

    @property
    def marginal_log_likelihood(self) -> float:
        """The log-likelihood with any group effects integrated out, by Laplace's approximation."""
        has_groups = self.family.groups and len(self.optima)
        return float(self.optima.log_likelihood.iloc[0]) if has_groups else self.log_likelihood

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """The inverse of the observed information, where it has one."""
        return standard_errors.from_information(self.structure, self.information(), self.n_obs)

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return self.family.jacobian(self.theta, self.held)

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """Standard errors, shaped like `params`. Where one is NaN, `notes` says why."""
        return self.family.unflatten(self.uncertainty.std_errors(self._gradients))

    @property
    def notes(self) -> dict[tuple[str, str], str]:
        """For each (block, term) without a standard error, the reason."""
        return self.notes_from(self.uncertainty)

    @property
    def boundary(self) -> list[tuple[str, str]]:
        """The (block, term) of each estimate that makes a probability 0 or 1."""
        notes = self.notes_from(self.structure)
        return [label for label, note in notes.items() if note == standard_errors.BOUNDARY]

    @property
    def has_exact_totals(self) -> bool:
        """Whether real totals had no spread, so that the search held the rewards fixed."""
        return NO_SPREAD in self.status.split("; ")

    @property
    def hidden_directions(self) -> np.ndarray:
        return self.structure.basis @ self.structure.along(HIDDEN)

    @functools.cached_property
    def walks(self) -> tuple[Walk, ...] | None:
        """None for a free-form fit, and for one from a file that has none."""
        if isinstance(self.whole, FitRecord):
            return self.whole.walks
        if self.surroundings is None or not isinstance(self.family, IEMFamily):
            return None
        return self.surroundings.walks(self)

    def optima_within(self, gap: float, ranks: slice) -> list[tuple[np.ndarray, float]]:
        """The theta and the gap of each optimum of these ranks that is so close."""
        rows = (row for _, row in self.optima[ranks].iterrows() if row.gap <= gap)
        names = self.family.names
        return [(self.family.theta(x[names].to_numpy(float), self.held), x.gap) for x in rows]

    @functools.cached_property
    def other_optima(self) -> tuple[Rival, ...]:
        """The fits at the other optima that are about as good."""
        fit_at = FitRecord.bare if self.surroundings is None else self.surroundings.fit_at
        others = self.optima_within(_CLOSE, slice(1, 1 + _MOST_OPTIMA))
        return tuple(Rival(fit_at(self, theta), gap) for theta, gap in others)

    def _of_new_effects(self, spreads: np.ndarray) -> dict[str, Any]:
        known, more = self.uncertainty, ((0, 0), (0, len(spreads)))
        errors = np.linalg.norm(known.basis[spreads] @ known.root, axis=1)
        columns = np.pad(
            np.diag(np.hypot(self.theta[spreads], errors)), ((len(self.theta), 0), (0, 0))
        )
        return {
            "structure": self.structure.joined(columns),
            "uncertainty": known.joined(columns),
            "walks": tuple(x._replace(thetas=np.pad(x.thetas, more)) for x in self.walks or ()),
            "other_optima": self.other_optima,
            "_gradients": np.pad(self._gradients, more),
        }

    def bare(self, theta: np.ndarray, **changes: Any) -> Self:
        """A fit of these rows at theta, which has no rivals and knows of no uncertainty."""
        none = Uncertainty(np.zeros((len(theta), 1)), np.zeros((1, 0)), {HIDDEN: np.zeros((1, 0))})
        unknown: dict[str, Any] = {
            "structure": none,
            "information": functools.partial(np.ones, (1, 1)),
        }
        alone: dict[str, Any] = {
            "optima": self.optima.head(0),
            "candidates": (),
            "surroundings": None,
        }
        return dataclasses.replace(self, theta=theta, **unknown | alone | changes)

    def failed(self, status: str) -> Self:
        """A fit of this model that failed, and has NaN for its estimates."""
        basis, r = self.structure.basis, self.structure.basis.shape[1]
        return self.bare(
            np.full_like(self.theta, np.nan),
            n_obs=0,
            data=None,
            log_likelihood=np.nan,
            converged=False,
            status=status,
            n_iter=0,
            n_evals=0,
            trace=np.zeros(0),
            fingerprint="",
            saved_misfits=(),
            structure=Uncertainty(basis, np.zeros((r, 0)), {UNKNOWN: np.eye(r)}),
            information=functools.partial(np.zeros, (r, r)),
        )

    @property
    def rivals(self) -> list[Rival]:
        """Another model's gap is scaled, so that it counts as an optimum's would."""
        if isinstance(self.whole, FitRecord):
            name = self.family.reward_names[0]
            return [Rival(fit.focus(name), gap) for fit, gap in self.whole.rivals]
        scale = _CLOSE / close_gap(self.n_obs)
        models = (Rival(fit, scale * gap) for fit, gap in self.candidates)
        return [Rival(fit, max(gap, 0.0)) for fit, gap in (*self.other_optima, *models)]

    @property
    def is_lone_optimum(self) -> bool:
        return bool(len(self.optima) > 2 and self.optima.starts.iloc[0] == 1)

    def notes_from(self, known: Uncertainty) -> dict[tuple[str, str], str]:
        """The notes that follow from what is known."""
        notes = np.array(known.notes(self._gradients), object)
        if not isinstance(self.family, IEMFamily):
            # A probability that has reached exactly 0 or 1 has no gradient, but it is not fixed.
            start = self.family.values(self.family.theta(None, self.held), self.held)
            moved = self.family.values(self.theta, self.held) != start
            notes[(notes == standard_errors.FIXED) & moved] = standard_errors.BOUNDARY
        return {label: note for label, note in zip(self.family.labels, notes, strict=True) if note}

    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Normal draws. What is on the boundary or not identified stays at its estimate."""
        return self.theta + self.uncertainty.deviations(n, seed)
