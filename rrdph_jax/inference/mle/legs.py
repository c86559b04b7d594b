"""Long runs of L-BFGS go in legs, each in coordinates that undo the curvature where it begins.

Steady totals fix a summed law's means to many digits, while its moves may be nearly free. The
curvatures then differ by eight orders of magnitude, which L-BFGS takes thousands of steps to learn.
"""

from collections.abc import Callable

import numpy as np

from rrdph_jax.inference.mle.information import by_differences
from rrdph_jax.inference.mle.lanes import Ending, Runner, Start
from rrdph_jax.inference.mle.options import Options
from rrdph_jax.inference.mle.run import Settings, Status

LEG = 150


def in_legs(
    runner: Runner,
    options: Options,
    starts: list[Start],
    settings: Settings,
    report: Callable[[float, bool], None],
) -> list[Ending]:
    """Like `Runner.optimise`. An ending's gradient and memory may be in other coordinates."""
    method = options.optimiser
    endings = runner.optimise(method, starts, settings._replace(max_iter=LEG), report)

    def unfinished() -> dict[int, int]:
        """One of each data set's lanes, among those that have come the least far."""
        lanes = [k for k, x in enumerate(endings) if x.status == Status.MAX_ITER]
        least = min((endings[k].n_iter for k in lanes), default=settings.max_iter)
        behind = (k for k in lanes if endings[k].n_iter == least < settings.max_iter)
        return {starts[k].dataset: k for k in behind}

    while lanes := unfinished():
        thetas = {dataset: endings[k].theta for dataset, k in lanes.items()}
        bases = np.array(runner.lanes.stacked.basis)
        for dataset, information in by_differences(runner, options, thetas).items():
            bases[dataset] = bases[dataset] @ _softening(information)
        left = settings.max_iter - endings[next(iter(lanes.values()))].n_iter
        leg = settings._replace(max_iter=min(LEG, left))
        onward = [Start(*start) for start in thetas.items()]
        found = runner.with_bases(bases).optimise(method, onward, leg, report)
        for k, new in zip(lanes.values(), found, strict=True):
            endings[k] = _joined(endings[k], new, 2 * bases.shape[-1])
    return endings


def _softening(information: np.ndarray) -> np.ndarray:
    """Axes along which no curvature is above 1. None is longer than before, so no step is."""
    if not np.isfinite(information).all():
        return np.eye(len(information))
    curvatures, axes = np.linalg.eigh((information + information.T) / 2)
    return axes / np.sqrt(np.maximum(np.abs(curvatures), 1.0))


def _joined(old: Ending, new: Ending, n_differences: int) -> Ending:
    return new._replace(
        n_iter=old.n_iter + new.n_iter,
        n_evals=old.n_evals + n_differences + new.n_evals,
        trace=np.append(old.trace, new.trace[1:]),
        memory=None,
    )
