"""What an analyst fits instead of the IEM: a regression of the time, then one of the total on it.

Each is the best of a few usual families by AIC. All are laws of whole numbers, so their
log-probabilities compare with the IEM's.
"""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, log_expit

# The law of the standardised logarithm.
LOG_SCALE_LAWS = {"lognormal": stats.norm, "loglogistic": stats.logistic, "Weibull": stats.gumbel_l}


class Family(Protocol):
    """A law given `n_predictors` linear predictors, shaped (predictors, rows), and a spread."""

    name: str
    n_predictors: int

    def response(self, rows: pd.DataFrame) -> np.ndarray:
        """What the first predictor is about equal to."""

    def log_prob(self, predictors: np.ndarray, spread: float, rows: pd.DataFrame) -> np.ndarray:
        """Each row's log-probability."""

    def draw(
        self, predictors: np.ndarray, spread: float, rows: pd.DataFrame, rng: np.random.Generator
    ) -> np.ndarray:
        """An outcome for each row."""


def _log_within(name: str, ends: np.ndarray, centre: np.ndarray, spread: float) -> np.ndarray:
    """The log-probability of lying between the two rows of `ends`."""
    past_low, past_high = LOG_SCALE_LAWS[name].logsf(np.log(ends), centre, spread)
    return past_low + np.log(np.maximum(-np.expm1(past_high - past_low), 1e-300))


def _draw(name: str, centre: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
    return np.exp(LOG_SCALE_LAWS[name].rvs(centre, spread, random_state=rng))


@dataclasses.dataclass
class Duration:
    """An accelerated failure time, rounded up."""

    name: str
    n_predictors: int = 1

    def response(self, rows: pd.DataFrame) -> np.ndarray:
        return np.log(rows.time)

    def log_prob(self, predictors: np.ndarray, spread: float, rows: pd.DataFrame) -> np.ndarray:
        ends = rows.time.to_numpy() + np.where(rows.event, [[-1], [0]], [[0], [np.inf]])
        return _log_within(self.name, ends, predictors[0], spread)

    def draw(
        self, predictors: np.ndarray, spread: float, rows: pd.DataFrame, rng: np.random.Generator
    ) -> np.ndarray:
        return np.ceil(_draw(self.name, predictors[0], spread, rng))


@dataclasses.dataclass
class Hurdle:
    """A logistic regression of paying nothing, and otherwise a positive amount, rounded."""

    name: str
    n_predictors: int = 2

    def response(self, rows: pd.DataFrame) -> np.ndarray:
        return np.log(rows.reward + 0.5)

    def log_prob(self, predictors: np.ndarray, spread: float, rows: pd.DataFrame) -> np.ndarray:
        size, nothing = predictors
        total = rows.reward.to_numpy()
        ends = np.array([np.where(total > 1, total - 0.5, 0), np.maximum(total, 1) + 0.5])
        paid = log_expit(-nothing) + _log_within(self.name, ends, size, spread)
        return np.where(total > 0, paid, log_expit(nothing))

    def draw(
        self, predictors: np.ndarray, spread: float, rows: pd.DataFrame, rng: np.random.Generator
    ) -> np.ndarray:
        size, nothing = predictors
        pays = rng.random(len(rows)) > expit(nothing)
        return pays * np.maximum(_draw(self.name, size, spread, rng).round(), 1)


@dataclasses.dataclass
class Counts:
    """One of SciPy's laws of counts, which `law` makes from the predictor, spread and rows."""

    name: str
    law: Callable
    weight_of_logs: float
    n_predictors: int = 1

    def response(self, rows: pd.DataFrame) -> np.ndarray:
        return self.weight_of_logs * np.log(rows.reward + 0.5)

    def log_prob(self, predictors: np.ndarray, spread: float, rows: pd.DataFrame) -> np.ndarray:
        return self.law(predictors[0], spread, rows).logpmf(rows.reward)

    def draw(
        self, predictors: np.ndarray, spread: float, rows: pd.DataFrame, rng: np.random.Generator
    ) -> np.ndarray:
        return self.law(predictors[0], spread, rows).rvs(random_state=rng)


NEGATIVE_BINOMIAL = Counts(
    "negative binomial", lambda x, size, rows: stats.nbinom(size, expit(np.log(size) - x)), 1
)
BETA_BINOMIAL = Counts(
    "beta-binomial",
    lambda x, size, rows: stats.betabinom(rows.time.astype(int), expit(x) * size, expit(-x) * size),
    0,
)


class Regression:
    """A family fitted on standardised columns."""

    def __init__(
        self, family: Family, columns: Callable[[pd.DataFrame], pd.DataFrame], rows: pd.DataFrame
    ) -> None:
        self.family = family
        self._columns = columns
        self._seen = columns(rows).loc[:, columns(rows).nunique() > 1]
        design = self._design(rows)
        start = np.zeros(family.n_predictors * design.shape[1] + 1)
        start[: design.shape[1]] = np.linalg.lstsq(design, family.response(rows))[0]

        def loss(theta: np.ndarray) -> float:
            mean = family.log_prob(*self._unpack(theta, design), rows).mean()
            return -mean if np.isfinite(mean) else 1e9

        with np.errstate(all="ignore"):
            found = optimize.minimize(loss, start)
        self._theta = found.x
        self.aic = 2 * (len(start) + len(rows) * found.fun)

    def _design(self, rows: pd.DataFrame) -> np.ndarray:
        seen = self._seen
        scores = (self._columns(rows)[seen.columns] - seen.mean()) / seen.std()
        return np.column_stack([np.ones(len(rows)), scores])

    def _unpack(self, theta: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, float]:
        return theta[:-1].reshape(self.family.n_predictors, -1) @ design.T, np.exp(theta[-1])

    def log_prob(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's log-probability."""
        with np.errstate(all="ignore"):
            return self.family.log_prob(*self._unpack(self._theta, self._design(rows)), rows)

    def draw(self, rows: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """An outcome for each row."""
        return self.family.draw(*self._unpack(self._theta, self._design(rows)), rows, rng)


class TwoRegressions:
    """Fitted to a table with time, reward, event and the covariates. It answers as a fit does."""

    def __init__(self, rows: pd.DataFrame, covariates: list[str], has_ceiling: bool) -> None:
        """`has_ceiling` says that no total can exceed its time."""

        def of_time(rows: pd.DataFrame) -> pd.DataFrame:
            return rows[covariates].astype(float)

        def of_total(rows: pd.DataFrame) -> pd.DataFrame:
            return of_time(rows).assign(log_time=np.log(rows.time), event=rows.event.astype(float))

        totals = [*map(Hurdle, LOG_SCALE_LAWS), NEGATIVE_BINOMIAL, *[BETA_BINOMIAL] * has_ceiling]
        self.time = _best([Regression(Duration(name), of_time, rows) for name in LOG_SCALE_LAWS])
        self.total = _best([Regression(family, of_total, rows) for family in totals])

    def log_prob(self, rows: pd.DataFrame) -> pd.Series:
        """Each row's log-probability."""
        return pd.Series(self.time.log_prob(rows) + self.total.log_prob(rows), rows.index)

    def simulate(self, covariates: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
        """A subject for each row, followed to its end or for a million steps."""
        rng = np.random.default_rng(seed)
        rows = covariates.assign(time=np.minimum(self.time.draw(covariates, rng), 1e6), event=1)
        return rows.assign(reward=self.total.draw(rows, rng))


def _best(regressions: list[Regression]) -> Regression:
    return min(regressions, key=lambda regression: regression.aic)
