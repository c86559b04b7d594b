"""A fitted model as plain data, which is all that predictions, diagnostics and reports take.

`Fit` and `Posterior` are these records, with methods that call those layers.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.observations import Observations
from rrdph_jax.errors import ParameterError
from rrdph_jax.inference import uncertainty
from rrdph_jax.inference.bayes import convergence
from rrdph_jax.inference.exact_totals import NO_SPREAD
from rrdph_jax.inference.placement import Placement
from rrdph_jax.inference.uncertainty import HIDDEN, Uncertainty
from rrdph_jax.inference.walks import Walk
from rrdph_jax.models.family import Family, Key
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.setup import Model
from rrdph_jax.models.spans import Span

# Another optimum is about as good if its log-likelihood is within so much.
_CLOSE = 5.0
# No model is quite right, so another model is if it is within that, or within so much a subject.
_CLOSE_A_SUBJECT = 0.01
_MOST_OPTIMA = 4


class Rival(NamedTuple):
    """Another optimum, mode or model, for the same rows.

    `gap` is by how much its log-likelihood is lower, each further parameter costing 1 as in AIC.
    """

    fit: "FittedModel"
    gap: float


class Surroundings(Protocol):
    """What only a fit's rows can tell, and is computed on first need."""

    def fit_at(self, fit: "FitRecord", theta: np.ndarray) -> "FitRecord":
        """The fit at another of its optima."""

    def walks(self, fit: "FitRecord") -> tuple[Walk, ...]:
        """The walks from its boundary."""


def place_of_reward(names: Sequence[Any], reward: str | None) -> int:
    """The position of a user's `reward` among the names; by default 0."""
    if reward is not None and reward not in names:
        raise ParameterError(
            f"reward: expected one of {listing(map(show, names))}; got {show(reward)}."
        )
    return 0 if reward is None else list(names).index(reward)


def close_gap(n_obs: float) -> float:
    """The largest gap of another model that fits so many subjects about as well."""
    return max(_CLOSE, _CLOSE_A_SUBJECT * n_obs)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class FittedModel(abc.ABC):
    """A model with estimated parameters.

    Attributes:
        family: The model with its trained formulas.
        held: The fixed values among the flattened parameters, and NaN elsewhere.
        theta: The point estimate, on the optimiser's scale.
        n_obs: The sum of the rows' weights.
        reward_unit: The size of one reward count, in the data's own unit. For a model with
            `rewards`, it is a dict by their names.
        columns: The data's columns for "time", "reward", "event" and "weights".
        data: The rows that were used; None after loading.
        fingerprint: Tells whether two results were made on the same outcomes.
        saved_sketch: What a saved file knows of each formula's columns, in place of `data`.
        saved_longest_time: The longest time in those rows, if the file has it.
        cumulative: Whether the data's rewards were running totals.
        declined: See `Observations`.
        decimal_comma: Likewise.
        whole: For one of the `focuses`, the estimate that it is of.
    """

    family: Family
    held: np.ndarray
    theta: np.ndarray
    n_obs: float
    reward_unit: Any
    columns: dict[str, Any]
    data: Observations | None
    fingerprint: str
    saved_sketch: dict[str, Span] | None = None
    saved_longest_time: int | None = None
    cumulative: bool = False
    declined: tuple[str, ...] = ()
    decimal_comma: str | None = None
    whole: "FittedModel | None" = None

    # Whether `theta_draws` come from the rivals too.
    draws_cover_rivals: ClassVar[bool] = False

    @property
    def focuses(self) -> "list[Self]":
        """The estimate from the side of each reward. See `Family.focuses`."""
        if self.family.focuses[0] is self.family:
            return [self]
        found = []
        for k, family in enumerate(self.family.focuses):
            # `copy` would compute the information, as pickling does.
            focus, name = object.__new__(type(self)), family.reward_names[0]
            vars(focus).update(vars(self), family=family, whole=self)
            focus.reward_unit, focus.columns = (
                self.reward_unit[name],
                self.columns | {"reward": name},
            )
            focus.data = None if self.data is None else self.data.of_reward(k)
            found.append(focus)
        return found

    def focus(self, reward: str | None = None) -> Self:
        """The focus on the reward of this name, or by default on the first."""
        return self.focuses[place_of_reward(self.reward_columns, reward)]

    @property
    def reward_columns(self) -> Sequence[Any]:
        """The data's column for each reward."""
        return self.family.reward_names or [self.columns["reward"]]

    @property
    def model(self) -> Model:
        """The model that was given."""
        return self.family.model

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates: the coefficients of an IEM, or a free-form fit's probabilities."""
        return self.family.unflatten(self.family.values(self.theta, self.held))

    @property
    def has_subjects(self) -> bool:
        """Whether its rows were read with a subject column."""
        return "subject" in self.columns

    @property
    def has_random_rewards(self) -> bool:
        """Whether each visit pays a random reward, as in an IEM or an RRDPH."""
        return self.family.has_rewards

    @property
    def tail_index(self) -> float:
        """The power h at which the chance of a large total falls; infinite without such a tail."""
        return min(x.family.layout.law.tail_index(x.params) for x in self.focuses)

    @property
    def longest_time(self) -> int | None:
        """The longest time in the rows that were fitted, beyond which all is extrapolation."""
        if self.data is None or self.data.time is None:
            return self.saved_longest_time
        return int(self.data.time[self.data.weights > 0].max())

    @property
    @abc.abstractmethod
    def rivals(self) -> list[Rival]:
        """The other optima and models that are known to fit about as well."""

    @property
    def mode_means(self) -> list[tuple[float, Self]]:
        """Shares, and estimates at one point each, whose answers are to be averaged."""
        return [(1.0, self)]

    @property
    def is_lone_optimum(self) -> bool:
        """Whether the starts ended at several optima, and only one of them here."""
        return False

    @property
    @abc.abstractmethod
    def hidden_directions(self) -> np.ndarray:
        """Columns along which theta leaves the likelihood of its own rows as it is."""

    def averaged_over(self, n: int) -> np.ndarray:
        """The rows of theta over which an expectation is a mean: up to n draws of a posterior."""
        return self.theta[None]

    @abc.abstractmethod
    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Up to n rows of theta that show its uncertainty."""


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class FitRecord(FittedModel):
    """What maximum likelihood found.

    Attributes:
        log_likelihood: Its value at `params`.
        n_params: How many parameters are free and identified; this is what AIC and BIC count.
        method: "em" or "mle".
        converged: Whether the tolerance was met. An optimum on the boundary counts.
        status: `converged` in words, with the parameters that are on the boundary.
        n_iter: The iterations of the final run.
        n_evals: The passes over the data, of all runs together.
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
    n_params: int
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

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """The inverse of the observed information, where it has one."""
        return uncertainty.from_information(self.structure, self.information(), self.n_obs)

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
        return [label for label, note in notes.items() if note == uncertainty.BOUNDARY]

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

    def optima_within(self, gap: float) -> list[tuple[np.ndarray, float]]:
        """The theta and the gap of each optimum that is so close, from the best down."""
        close = self.optima[self.optima.gap <= gap]
        thetas = (self.family.theta(x, self.held) for x in close[self.family.names].to_numpy(float))
        return list(zip(thetas, close.gap, strict=True))

    @functools.cached_property
    def other_optima(self) -> tuple[Rival, ...]:
        """The fits at the other optima that are about as good."""
        fit_at = FitRecord.bare if self.surroundings is None else self.surroundings.fit_at
        others = self.optima_within(_CLOSE)[1:][:_MOST_OPTIMA]
        return tuple(Rival(fit_at(self, theta), gap) for theta, gap in others)

    def bare(self, theta: np.ndarray, **changes: Any) -> Self:
        """A fit of these rows at theta, which has no rivals and knows of no uncertainty."""
        none = Uncertainty(np.zeros((len(theta), 1)), np.zeros((1, 0)), {HIDDEN: np.zeros((1, 0))})
        unknown = {"structure": none, "information": functools.partial(np.ones, (1, 1))}
        alone = {"optima": self.optima.head(0), "candidates": (), "surroundings": None}
        return dataclasses.replace(self, theta=theta, **unknown | alone | changes)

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
            notes[(notes == uncertainty.FIXED) & moved] = uncertainty.BOUNDARY
        return {label: note for label, note in zip(self.family.labels, notes, strict=True) if note}

    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Normal draws. What is on the boundary or not identified stays at its estimate."""
        return self.theta + self.uncertainty.deviations(n, seed)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class PosteriorRecord(FittedModel):
    """A posterior sample. `theta` is the mean of the draws in its heaviest mode.

    Attributes:
        draws: The flattened coefficients, shaped (chain, draw, coefficient).
        diverging: Whether each draw's trajectory diverged.
        n_steps: Each draw's gradient evaluations.
        energy: Each draw's Hamiltonian.
        mode_of_draw: Each draw's place among the `peaks`.
        peaks: The coefficients at each mode.
        peak_heights: The log of the likelihood times the prior density at each.
        log_likelihood: Its value at `theta`.
        priors: Each coefficient's prior, in words.
        cautions: The warnings that sampling gave.
        estimator: Whose R-hat and effective sample sizes it reports.
        given_priors: The user's own distributions. A file holds only their words.
    """

    draws: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    energy: np.ndarray
    mode_of_draw: np.ndarray
    peaks: np.ndarray
    peak_heights: np.ndarray
    log_likelihood: float
    priors: dict[str, str]
    cautions: list[str]
    estimator: str = "arviz"
    given_priors: Mapping[Key, Any] | None = None

    draws_cover_rivals: ClassVar[bool] = True

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The means of the coefficients, over all the draws."""
        return self.family.unflatten(self.pooled.mean(0) if self.has_several_modes else self.theta)

    @property
    def has_several_modes(self) -> bool:
        """Whether the draws lie in more than one mode."""
        return bool(np.ptp(self.mode_of_draw))

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each mode, heaviest first: its `share` of the draws, and its peak."""
        counts = pd.Series(self.mode_of_draw.ravel()).value_counts(normalize=True)
        table = pd.DataFrame(self.peaks[counts.index], columns=self.family.names)
        table.insert(0, "share", counts.to_numpy())
        table.insert(1, "log_posterior", self.peak_heights[counts.index])
        return table

    @property
    def mode_means(self) -> list[tuple[float, Self]]:
        """For each mode, heaviest first: its share, and a posterior of its mean alone."""
        if not self.has_several_modes:
            return [(1.0, self)]
        counts, one = np.bincount(self.mode_of_draw.ravel()), np.zeros_like(self.mode_of_draw)
        return [
            (counts[k] / counts.sum(), dataclasses.replace(self, theta=x.mean(0), mode_of_draw=one))
            for k in np.argsort(-counts, kind="stable")
            if len(x := self.draws[self.mode_of_draw == k])
        ]

    @property
    def rivals(self) -> list[Rival]:
        (heaviest, _), *others = self.mode_means
        return [Rival(fit, math.log(heaviest / share)) for share, fit in others]

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws, like `params`, each shaped (chain, draw, k)."""
        return self.family.unflatten(self.draws)

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """The posterior standard deviations, shaped like `params`."""
        return self.family.unflatten(self.pooled.std(0, ddof=1))

    @property
    def divergences(self) -> int:
        """How many draws after warm-up diverged."""
        return int(self.diverging.sum())

    @property
    def problems(self) -> list[str]:
        """What the diagnostics find wrong."""
        return convergence.problems(*self.r_hat_and_ess, self.diverging)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the divergences are all in order."""
        return not self.problems

    @property
    def status(self) -> str:
        """Whether it has converged, in words, with what the diagnostics find wrong."""
        return "converged" if self.converged else f"not reliable: {'; '.join(self.problems)}"

    @property
    def pooled(self) -> np.ndarray:
        """The draws of all chains, shaped (draw, coefficient)."""
        return self.draws.reshape(-1, self.draws.shape[-1])

    @property
    def hidden_directions(self) -> np.ndarray:
        """A loaded posterior has no rows to tell them by. Its `cautions` name the parameters."""
        if self.data is None:
            return np.zeros((len(self.theta), 0))
        link, chain, basis = self.family.bind(self.data, self.held)
        return basis @ self.family.geometry(link, chain, self.data, self.theta, basis).hidden

    @functools.cached_property
    def r_hat_and_ess(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's R-hat and effective sample size."""
        return convergence.r_hat_and_ess(self.draws, self.estimator)

    def averaged_over(self, n: int) -> np.ndarray:
        return self.theta_draws(n)

    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Up to n of the draws."""
        return self.pooled[np.random.default_rng(seed).permutation(len(self.pooled))[:n]]
