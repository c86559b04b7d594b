"""Draws from an IEM's posterior."""

import dataclasses
import functools
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rrdph_jax.models.iem import IEMFamily
from rrdph_jax.reporting import tables
from rrdph_jax.results.estimate import Estimate

MAX_R_HAT = 1.01
LEAST_ESS_A_CHAIN = 100


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Posterior(Estimate):
    """A posterior sample. `params` holds its means, and printing it gives a readable table.

    Attributes:
        draws: The flattened coefficients, shaped (chain, draw, coefficient).
        diverging: Whether each draw's trajectory diverged.
        n_steps: Each draw's gradient evaluations.
        energy: Each draw's Hamiltonian.
        log_likelihood: Its value at the posterior mean.
        priors: Each coefficient's prior, in words.
        fingerprint: Tells whether two results were made on the same outcomes.
        cautions: The warnings that sampling gave.
    """

    draws: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    energy: np.ndarray
    log_likelihood: float
    priors: dict[str, str]
    fingerprint: str
    cautions: list[str]

    def __repr__(self) -> str:
        return f"<Posterior of {tables.title(self.model)}: {self.status}>"

    def __str__(self) -> str:
        table = self.summary().rename(columns={"lower": "2.5%", "upper": "97.5%"})
        table["ess"] = [f"{ess:,.0f}" for ess in table.ess]
        chains, draws = self.diverging.shape
        lines = [
            *tables.model_lines(self),
            f"NUTS, {chains} chains of {draws:,} draws, {self.divergences} divergent: "
            + self.status,
            *(textwrap.fill(caution, 100) for caution in self.cautions),
            "",
            "Coefficients, on the logit scale",
            tables.table_text(table[["mean", "sd", "2.5%", "97.5%", "r_hat", "ess"]]),
            "",
            *tables.level_lines(self.levels()),
        ]
        return "\n".join(lines)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws, like `params`, each shaped (chain, draw, k)."""
        return self.family.unflatten(self.draws)

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """The posterior standard deviations, shaped like `params`."""
        return self.family.unflatten(self._pooled.std(0, ddof=1))

    @property
    def divergences(self) -> int:
        """How many draws after warm-up diverged."""
        return int(self.diverging.sum())

    @property
    def problems(self) -> list[str]:
        """What the diagnostics find wrong."""
        r_hat, ess = self._diagnostics
        enough = LEAST_ESS_A_CHAIN * len(self.draws)
        checks = {
            f"R-hat reaches {r_hat.max():.3f}, above {MAX_R_HAT}": r_hat.max() <= MAX_R_HAT,
            f"the effective sample size is {ess.min():.0f}, below {enough}": ess.min() >= enough,
            f"{self.divergences} draws diverged": not self.divergences,
        }
        return [text for text, passed in checks.items() if not passed]

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the divergences are all in order."""
        return not self.problems

    @property
    def status(self) -> str:
        """The same in words."""
        return "converged" if self.converged else f"not reliable: {'; '.join(self.problems)}"

    @property
    def _pooled(self) -> np.ndarray:
        return self.draws.reshape(-1, self.draws.shape[-1])

    @functools.cached_property
    def _diagnostics(self) -> tuple[np.ndarray, np.ndarray]:
        """Split R-hat and bulk effective sample size, on ranks (Vehtari et al., 2021)."""
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        def scores(x: np.ndarray) -> np.ndarray:
            ranks = pd.DataFrame(x).rank().to_numpy()
            return ndtri((ranks - 3 / 8) / (len(x) + 1 / 4)).reshape(self.draws.shape)

        bulk = scores(self._pooled)
        folded = scores(np.abs(self._pooled - np.median(self._pooled, 0)))
        half = bulk.shape[1] // 2
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(folded))
            ess = effective_sample_size(np.concatenate([bulk[:, :half], bulk[:, -half:]]))
        # Anticorrelated draws can send the estimate to infinity, and past it.
        most = len(self._pooled) * np.log10(len(self._pooled))
        return r_hat, np.where(ess < 0, most, np.minimum(ess, most))

    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Up to n of the draws."""
        return self._pooled[np.random.default_rng(seed).permutation(len(self._pooled))[:n]]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Means, central intervals, R-hat and effective sample sizes, indexed by (block, term)."""
        lower, upper = _interval(self._pooled, level)
        r_hat, ess = self._diagnostics
        columns = {"mean": self.theta, "sd": self._pooled.std(0, ddof=1), "lower": lower}
        columns |= {"upper": upper, "r_hat": r_hat, "ess": ess}
        table = pd.DataFrame(columns, tables.parameter_index(self.family))
        return tables.with_probabilities(self, table, "mean")

    def levels(self, level: float = 0.95) -> pd.DataFrame:
        """Each state's reward probability and mean reward a visit: medians and intervals."""
        assert isinstance(self.family, IEMFamily)
        logits = self.family.unflatten(self._pooled)["reward"] @ self.family.reward_design.T
        return tables.level_table(self, np.median(logits, 0), *_interval(logits, level))

    def to_arviz(self, data: Any = None, *, thin: int = 1, seed: int = 0) -> Any:
        """The draws for ArviZ, with each subject's log-likelihood and posterior predictive draws.

        A loaded posterior needs its `data` again. `thin` keeps one draw in so many, which saves
        time and memory. Predictive outcomes are censored as the data were.
        """
        from rrdph_jax.results.arviz_export import to_arviz

        return to_arviz(self, data, thin, seed)


def _interval(draws: np.ndarray, level: float) -> np.ndarray:
    tables.check_level(level)
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
