"""The observed information: minus the Hessian of the log-likelihood, along the basis.

Central differences of the exact gradient need no program but the one that the search has compiled.
A Hessian is symmetric and their errors are not, which shows how large those are. Where they could
matter, the Hessian is found by automatic differentiation instead.
"""

from collections.abc import Mapping

import numpy as np

from rrdph_jax.inference.mle.lanes import Runner, Start
from rrdph_jax.inference.mle.options import Options
from rrdph_jax.likelihood.lanes import HESSIAN_MEMORY, Lane
from rrdph_jax.likelihood.problem import information
from rrdph_jax.routes.rescue import with_rescue_if_needed

_STEP = 2e-5  # in logits
# The error allowed, as a share of the curvature. Curvature below the floor counts as the floor.
_TOLERANCE = 1e-5
_FLOOR = 1.0


def observed_information(
    runner: Runner, options: Options, thetas: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The information of each data set, at its theta."""
    differences = by_differences(runner, options, thetas)
    found = {i: (x + x.T) / 2 for i, x in differences.items() if _is_accurate(x)}
    doubtful = [i for i in thetas if i not in found]
    exact = with_rescue_if_needed(
        lambda effort: runner.lanes.apply(
            information, [Lane(i, (thetas[i], effort)) for i in doubtful], memory=HESSIAN_MEMORY
        )
    )
    return found | dict(zip(doubtful, map(np.asarray, exact), strict=True))


def by_differences(
    runner: Runner, options: Options, thetas: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The same by differences alone, and not yet symmetric."""
    bases = np.asarray(runner.lanes.stacked.basis)
    r = bases.shape[-1]
    starts = [
        Start(i, theta + step * direction)
        for i, theta in thetas.items()
        for direction in bases[i].T
        for step in (-_STEP, _STEP)
    ]
    endings = runner.optimise(options.optimiser, starts, options.polishing._replace(max_iter=0))
    gradients = [x.gradient if np.isfinite(x.value) else np.full(r, np.nan) for x in endings]
    pairs = np.reshape(gradients, (len(thetas), r, 2, r))
    return dict(zip(thetas, (pairs[:, :, 0] - pairs[:, :, 1]) / (2 * _STEP), strict=True))


def _is_accurate(differences: np.ndarray) -> bool:
    if not np.isfinite(differences).all():
        return False
    curvature, axes = np.linalg.eigh((differences + differences.T) / 2)
    whitening = axes / np.sqrt(np.maximum(np.abs(curvature), _FLOOR))
    error = whitening.T @ (differences - differences.T) @ whitening
    return bool(np.abs(error).max() < _TOLERANCE)
