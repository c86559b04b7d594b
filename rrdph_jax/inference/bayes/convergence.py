"""Whether a sampler's chains have converged."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

MAX_R_HAT = 1.01
LEAST_ESS_A_CHAIN = 100


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and bulk effective sample size, on ranks (Vehtari et al., 2021).

    `draws` is shaped (chain, draw, coefficient).
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    def scores(x: np.ndarray) -> np.ndarray:
        ranks = pd.DataFrame(x).rank().to_numpy()
        return ndtri((ranks - 3 / 8) / (len(x) + 1 / 4)).reshape(draws.shape)

    pooled = draws.reshape(-1, draws.shape[-1])
    bulk = scores(pooled)
    folded = scores(np.abs(pooled - np.median(pooled, 0)))
    half = bulk.shape[1] // 2
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.maximum(split_gelman_rubin(bulk), split_gelman_rubin(folded))
        ess = effective_sample_size(np.concatenate([bulk[:, :half], bulk[:, -half:]]))
    # Anticorrelated draws can send the estimate to infinity, and past it.
    most = len(pooled) * np.log10(len(pooled))
    return r_hat, np.where(ess < 0, most, np.minimum(ess, most))


def problems(r_hat: np.ndarray, ess: np.ndarray, diverging: np.ndarray) -> list[str]:
    """What these diagnostics find wrong. `diverging` is shaped (chain, draw)."""
    enough = LEAST_ESS_A_CHAIN * len(diverging)
    checks = {
        f"R-hat reaches {r_hat.max():.3f}, above {MAX_R_HAT}": r_hat.max() <= MAX_R_HAT,
        f"the effective sample size is {ess.min():.0f}, below {enough}": ess.min() >= enough,
        f"{diverging.sum()} draws diverged": not diverging.any(),
    }
    return [text for text, passed in checks.items() if not passed]
