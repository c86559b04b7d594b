"""`sample_posterior`: from a model and data to a `Posterior`."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from rrdph_jax.fitting.searches import facts_of, first_start, fits_of, only_fit
from rrdph_jax.inference import (
    HIDDEN,
    IEM,
    Batches,
    Frames,
    GroupScores,
    Options,
    Placement,
    Sampler,
    Search,
    Tuning,
    checked_rows,
    describe_priors,
    find_modes,
    like_priors,
    make_priors,
    mirrored,
    noted,
    run_chains,
    upright,
)
from rrdph_jax.models import Key, Params, Setup, set_up
from rrdph_jax.results import Fit, Posterior
from rrdph_jax.support import DataError, FitWarning, ParameterError, Progress, checked_count, warn

# An optimum that is lower by more than this is no mode that matters, however wide it is.
_WORTH_CLIMBING, _MOST_CLIMBED = 20.0, 12
# The blocks whose values a mirror image changes.
_MIRRORED = "escalation", "escalation_levels", "inertia_levels", "initial", "reward"
_GRADIENTS_A_DRAW = 6


def sample_posterior(
    model: IEM,
    data: Any,
    priors: Mapping[Key, Distribution] | None = None,
    chains: int = 4,
    warmup: int = 200,
    draws: int = 500,
    seed: int = 0,
    *,
    init: Params | None = None,
    target_accept: float = 0.8,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    schedule: str = "auto",
) -> Posterior:
    """Sample an IEM's posterior with NUTS, over all the modes that matter.

    Args:
        model: The IEM.
        data: Observations, or any source with the columns "time" and "reward".
        priors: NumPyro distributions, keyed by a block or by (block, term), in place of the
            defaults.
        chains: How many chains to run.
        warmup: Each chain's iterations for tuning, which are not kept.
        draws: Each chain's kept draws.
        seed: Decides the starts and the draws. Any non-negative integer will do.
        init: Skip the search, and sample around the mode that these parameters lead to.
        target_accept: The acceptance rate that tuning aims for; raise it against divergences.
        progress: See `fit`.
        devices: See `Likelihood`.
        schedule: See `Likelihood`. On the parallel one the chains advance side by side.

    Returns:
        The draws. A `FitWarning` says if their diagnostics are poor.

    Raises:
        ParameterError: An option or a starting value is not valid.
        DataError: The rows cannot be read, or the model cannot produce one.
        FormulaError: A formula does not suit the data.
        LimitError: The work is past a limit. The message gives the remedy.

    Example:
        >>> options = {"chains": 1, "warmup": 20, "draws": 20, "init": truth}  # far too few
        >>> posterior = rr.sample_posterior(model, table, **options)
        >>> posterior.samples["inertia"].shape
        (1, 20, 2)
    """
    chains = checked_count(chains, "chains", least=1)
    draws = checked_count(draws, "draws", least=4)
    seed = checked_count(seed, "seed")
    if not 0 < target_accept < 1:
        raise ParameterError(f"target_accept: expected a rate below 1, got {target_accept!r}")
    tuning = Tuning(checked_count(warmup, "warmup"), float(target_accept))
    placement = Placement.of(devices, schedule)
    options = Options(seed=seed, tol=1e-4, placement=placement)
    setup = set_up(model, data)
    blocks = make_priors(setup, priors)
    setup = dataclasses.replace(setup, penalty=like_priors(setup, priors))
    first = first_start(setup, init)
    with Progress(progress) as say, placement.settings():
        search = Search([setup], options, say)
        best = only_fit(fits_of(search, [first]))
        if best.has_exact_totals:
            raise DataError(
                "The totals have no spread: the model can give each of them exactly, so the "
                "posterior lies at a dispersion of 0, where it cannot be sampled. Fit by maximum "
                "likelihood, or sample with the column of totals left empty."
            )
        say("finding the posterior's modes")
        if setup.family.groups:
            blocks = blocks._replace(groups=GroupScores.near(setup, search.runner, best.theta))
        problems = search.problems
        problem = placement.put(problems.one(), problems.stacked.mesh)
        starts = _near_modes(setup, best, priors) if init is None else [best.theta]
        modes = find_modes(blocks, problem, starts)
        sampler = Sampler(problem, blocks, Frames.of(modes))
        passes = _GRADIENTS_A_DRAW * chains * (warmup + draws)
        batches = Batches(problems.stacked, placement, passes)
        found = run_chains(batches, sampler, tuning, chains, draws, seed, say)
        peaks, heights = map(np.array, zip(*(mode.peak(blocks) for mode in modes), strict=True))
        theta = found.theta[found.mode == np.bincount(found.mode.ravel()).argmax()].mean(0)
        log_probs = checked_rows(theta, problem, problems.places[0])
    weights = setup.data.weights
    posterior = Posterior(
        **facts_of(setup),
        theta=theta,
        draws=found.theta,
        diverging=found.diverging,
        n_steps=found.n_steps.astype(np.int64),
        energy=found.energy,
        mode_of_draw=np.asarray(found.mode),
        peaks=peaks,
        peak_heights=heights,
        log_likelihood=float(np.where(weights > 0, log_probs, 0) @ weights),
        priors=describe_priors(blocks),
        cautions=[],
        given_priors=priors,
    )
    posterior.cautions.extend(_cautions(best, posterior))
    for caution in posterior.cautions:
        warn(caution, FitWarning)
    return posterior


def _near_modes(
    setup: Setup, best: Fit, priors: Mapping[Key, Distribution] | None
) -> list[np.ndarray]:
    """The optima from which to climb.

    A mirror image is the same distribution, so it counts only if the user's priors tell it apart.
    """
    thetas = [theta for theta, _ in best.optima_within(_WORTH_CLIMBING, slice(_MOST_CLIMBED))]
    blocks = (key if isinstance(key, str) else key[0] for key in priors or ())
    if not any(block.partition(".")[0] in _MIRRORED for block in blocks):
        return [upright(setup, theta) for theta in thetas]
    return thetas + [image for x in thetas if (image := mirrored(setup, x)) is not x]


def _cautions(best: Fit, posterior: Posterior) -> Iterator[str]:
    if hidden := noted(best.notes_from(best.structure), HIDDEN):
        yield f"The data do not identify {', '.join(hidden)}, so the prior decides them."
    if not posterior.converged:
        yield (
            f"The sample is {posterior.status}. Try more draws, a higher target_accept, fewer "
            "levels or tighter priors."
        )
