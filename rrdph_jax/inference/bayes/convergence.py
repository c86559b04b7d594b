"""Whether a sampler's chains have converged.

R-hat and the bulk effective sample size are those of Vehtari et al. (2021), on the ranks of split
chains. Draws are shaped (chain, draw, coefficient).
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

MAX_R_HAT = 1.01
LEAST_ESS_A_CHAIN = 100

Diagnostics = tuple[np.ndarray, np.ndarray]


def r_hat_and_ess(draws: np.ndarray, estimator: str = "arviz") -> Diagnostics:
    """Each coefficient's R-hat and effective sample size, by one of `ESTIMATORS`."""
    # A chain that never moved has no variance, and the NaN that follows fails the checks.
    with np.errstate(divide="ignore", invalid="ignore"):
        return ESTIMATORS[estimator](draws)


def problems(r_hat: np.ndarray, ess: np.ndarray, diverging: np.ndarray) -> list[str]:
    """What these diagnostics find wrong. `diverging` is shaped (chain, draw)."""
    enough = LEAST_ESS_A_CHAIN * len(diverging)
    checks = {
        f"R-hat reaches {r_hat.max():.3f}, above {MAX_R_HAT}": r_hat.max() <= MAX_R_HAT,
        f"the effective sample size is {ess.min():.0f}, below {enough}": ess.min() >= enough,
        f"{diverging.sum()} draws diverged": not diverging.any(),
    }
    return [text for text, passed in checks.items() if not passed]


def is_near_miss(draws: np.ndarray, diverging: np.ndarray) -> bool:
    """Whether the draws fail the checks, and twice as many should pass.

    Even sound chains fail by chance about one time in ten, on the largest of their R-hats.
    """
    r_hat, ess = r_hat_and_ess(draws)
    if_doubled = problems(1 + (r_hat - 1) / 2, 2 * ess, diverging)
    return bool(problems(r_hat, ess, diverging)) and not if_doubled


def _by_arviz(draws: np.ndarray) -> Diagnostics:
    # This takes a second to import, and only a posterior needs it.
    from arviz_stats.base import array_stats

    # ArviZ gives one chain no R-hat, but its halves can be compared.
    compared = draws if len(draws) > 1 else _halves(draws)
    r_hat = array_stats.rhat(compared, chain_axis=0, draw_axis=1, method="rank")
    ess = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")
    return r_hat, ess


def _by_numpyro(draws: np.ndarray) -> Diagnostics:
    """For saved files that name no estimator. Their stored warnings quote these figures."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    def normal_scores(x: np.ndarray) -> np.ndarray:
        ranks = pd.DataFrame(x).rank().to_numpy()
        return ndtri((ranks - 3 / 8) / (len(x) + 1 / 4)).reshape(draws.shape)

    pooled = draws.reshape(-1, draws.shape[-1])
    bulk = normal_scores(pooled)
    folded = normal_scores(np.abs(pooled - np.median(pooled, 0)))
    r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(folded))
    ess = effective_sample_size(_halves(bulk))
    # Anticorrelated draws can send the estimate to infinity, and past it.
    most = len(pooled) * np.log10(len(pooled))
    return r_hat, np.where(ess < 0, most, np.minimum(ess, most))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


ESTIMATORS: dict[str, Callable[[np.ndarray], Diagnostics]] = {
    "arviz": _by_arviz,
    "numpyro": _by_numpyro,
}
