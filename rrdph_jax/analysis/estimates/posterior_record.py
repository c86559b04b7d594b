"""A posterior sample, as plain data."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates.fitted_model import FittedModel, Rival
from rrdph_jax.inference import convergence
from rrdph_jax.models import Key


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
        hidden = basis @ self.family.geometry(link, chain, self.data, self.theta, basis).hidden
        return np.pad(hidden, ((0, len(self.theta) - len(hidden)), (0, 0)))

    def _of_new_effects(self, spreads: np.ndarray) -> dict[str, Any]:
        effects = np.random.default_rng(0).normal(0, self.draws[..., spreads])
        return {"draws": np.concatenate([self.draws, effects], axis=-1)}

    @functools.cached_property
    def r_hat_and_ess(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's R-hat and effective sample size."""
        return convergence.r_hat_and_ess(self.draws, self.estimator)

    def averaged_over(self, n: int) -> np.ndarray:
        return self.theta_draws(n)

    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Up to n of the draws."""
        return self.pooled[np.random.default_rng(seed).permutation(len(self.pooled))[:n]]
