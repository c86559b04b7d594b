"""A posterior in ArviZ's format, for version 0.23 and for 1.x."""

import warnings
from typing import Any

import numpy as np

from rrdph_jax.arguments import checked_count
from rrdph_jax.errors import DataError, LimitError
from rrdph_jax.likelihood.function import checked_rows
from rrdph_jax.likelihood.planning import plan_problems
from rrdph_jax.models.censored import redraw, subjects
from rrdph_jax.models.setup import Setup
from rrdph_jax.prediction.fitted import PosteriorRecord
from rrdph_jax.progress import Progress
from rrdph_jax.results.fingerprint import own_setup
from rrdph_jax.routes.costs import MAX_BYTES


def to_arviz(posterior: PosteriorRecord, data: Any, thin: int, seed: int) -> Any:
    """See `Posterior.to_arviz`."""
    family, kept = posterior.family, np.s_[:, :: checked_count(thin, "thin", least=1)]
    rows = own_setup(posterior, data).data
    if np.any(rows.weights % 1):
        raise DataError(
            "ArviZ needs a term for each subject, so the weights must be whole numbers."
        )
    rows, draws = subjects(rows), posterior.draws[kept]
    shape = (*draws.shape[:2], len(rows))
    if (size := 3 * 8 * np.prod(shape, dtype=float)) > MAX_BYTES:
        raise LimitError(
            f"Values for each subject and draw would take {size / 1e9:.1f} GB. "
            f"Pass thin={thin * int(np.ceil(size / MAX_BYTES))}."
        )
    problems = plan_problems([Setup.of(family, rows, posterior.held)])
    problem, rng, unit = problems.one(), np.random.default_rng(seed), posterior.reward_unit
    log_probs, time, reward = np.zeros(shape), np.zeros(shape, int), np.zeros(shape)
    with Progress(None) as say:
        for count, place in enumerate(np.ndindex(*shape[:2])):
            say(f"log-likelihoods and predictions: {count:,} of {shape[0] * shape[1]:,} draws")
            log_probs[place] = checked_rows(draws[place], problem, problems.places[0])
            drawn = redraw(family, draws[place], posterior.held, rows, rng)
            time[place] = drawn.time
            reward[place] = np.where(rows.has_reward, np.asarray(drawn.reward) * unit, np.nan)
    seen = np.zeros(len(rows)) if rows.reward is None else rows.reward
    stats = {name: getattr(posterior, name)[kept] for name in ("diverging", "n_steps", "energy")}
    groups = {
        "posterior": family.unflatten(draws),
        "sample_stats": stats,
        "log_likelihood": {"outcomes": log_probs},
        "posterior_predictive": {"time": time, "reward": reward},
        "observed_data": {
            "time": rows.time,
            "reward": np.where(rows.has_reward, seen * unit, np.nan),
        },
        "constant_data": {"event": rows.event},
    }
    coords: dict[str, Any] = {f"{block}_term": list(terms) for block, terms in family.terms.items()}
    coords["row"] = np.asarray(rows.index) if rows.index.is_unique else np.arange(len(rows))
    return _assemble(groups, coords)


def _assemble(groups: dict[str, Any], coords: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        # Version 0.23 announces version 1 on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    import xarray

    # ArviZ's from_dict gives a name the same dimensions in every group, and "reward" is in several.
    datasets: dict[str, Any] = {}
    for group, values in groups.items():
        leading = [] if group.endswith("_data") else ["chain", "draw"]
        variables = {}
        for name, x in values.items():
            last = [f"{name}_term"] if group == "posterior" else ["row"] * (group != "sample_stats")
            variables[name] = leading + last, x
        dataset = xarray.Dataset(variables)
        datasets[group] = dataset.assign_coords(
            {dim: coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
