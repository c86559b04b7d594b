"""Real totals that have no spread, such as a fee times the months.

Their density grows without limit as the dispersion falls to 0, and an optimiser that follows it
there leaves the moves unfitted. So the rewards are held at the values that give such totals, with
a tiny dispersion, and the search is for the moves alone.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from rrdph_jax.inference.search.coefficients import holding, nearest
from rrdph_jax.models import IEMLink, Setup, Sizes

NO_SPREAD = "the totals have no spread"
EXACT_TOTALS = (
    "The totals have no spread: the model can give each of them exactly. So the rewards are fixed "
    "at the values that do, and only the moves are estimated. The log-likelihood has no upper "
    "limit, and its size means nothing."
)
# Squared coefficients of variation of a visit's reward. Below the first there is no spread.
_NO_SPREAD, _LEAST_DISPERSION, _NO_FRAILTY = 1e-10, 1e-12, 1e-20


def held_if_proportional(setup: Setup) -> Setup:
    """The setup with each reward held that can give each total as a rate times the time."""
    return _for_each_reward(setup, _held_if_proportional)


def held_if_exact(setup: Setup, theta: np.ndarray) -> Setup:
    """The setup with each reward held as it is at theta, if it has no spread there."""
    return _for_each_reward(setup, lambda focus: _held_if_exact(focus, theta))


def _for_each_reward(setup: Setup, hold: Callable[[Setup], Setup]) -> Setup:
    for k in range(len(setup.family.focuses)):
        focus = setup.focuses[k]
        if (found := hold(focus)) is not focus:
            setup = dataclasses.replace(setup, held=found.held, basis=found.basis)
    return setup


def _held_if_proportional(setup: Setup) -> Setup:
    if (sizes := _real_sizes(setup)) is None:
        return setup
    data = setup.data.stretches
    seen = (data.weights > 0) & data.has_reward
    rows, chain = data.take(seen), setup.chain[seen]
    time = np.asarray(rows.time)
    log_rate = np.log(np.asarray(rows.totals) / time)
    own = chain if sizes.per_chain else np.zeros_like(chain)
    of_chain = np.zeros(len(sizes.design))
    of_chain[own] = log_rate
    if np.abs(log_rate - of_chain[own]).max() > 100 * np.sqrt(_NO_SPREAD):
        return setup
    weights = np.bincount(own, rows.weights * time, len(of_chain))
    sums = np.bincount(own, rows.weights * time * log_rate, len(of_chain))
    of_chain = sums / np.maximum(weights, 1e-300)
    # `nearest` needs a share for every chain, so the rows without a total stay, at weight 0.
    paid = dataclasses.replace(setup, data=data.with_weights(data.weights * seen))

    def with_dispersion(spread: float) -> np.ndarray:
        shared = sizes.columns[sizes.n_levels :]
        logs = (x.scales * of_chain + np.log(spread if x.scales else _NO_FRAILTY) for x in shared)
        wanted = np.column_stack([of_chain] * sizes.n_levels + list(logs))
        return nearest(paid, holding(setup, np.zeros(len(setup.held))), {"reward": wanted})

    fitted = np.asarray(sizes.linear(with_dispersion(_LEAST_DISPERSION)))[own]
    misses = fitted[:, : sizes.n_levels] - log_rate[:, None]
    spread = np.average(time * (misses**2).max(1), weights=rows.weights)
    return _held_if_exact(setup, with_dispersion(max(spread, _LEAST_DISPERSION)))


def _held_if_exact(setup: Setup, theta: np.ndarray) -> Setup:
    if (sizes := _real_sizes(setup)) is None or not np.isfinite(theta).all():
        return setup
    means, shared = np.split(np.asarray(sizes.linear(theta))[0], [sizes.n_levels])
    scales = np.array([x.scales for x in sizes.columns[sizes.n_levels :]])
    if np.max(shared - scales * means.max()) > np.log(_NO_SPREAD):
        return setup
    return _with_reward_held(setup, theta)


def _with_reward_held(setup: Setup, theta: np.ndarray) -> Setup:
    """The basis keeps its shape, and the directions that change no total's law."""
    assert isinstance(setup.link, IEMLink)
    places = list(setup.link.reward.places)
    hidden = setup.geometry(theta).hidden
    held, basis = setup.held.copy(), setup.basis.copy()
    held[places] = theta[places]
    kept = basis[places] @ hidden @ hidden.T
    basis[places] = np.where(np.abs(kept) > 1e-9 * np.abs(basis[places]).max(1)[:, None], kept, 0)
    return dataclasses.replace(setup, held=held, basis=basis)


def _real_sizes(setup: Setup) -> Sizes | None:
    """The rewards' predictor, if it has a density with a free dispersion and there are totals."""
    link, data = setup.link, setup.data.stretches
    if setup.family.layout.law.is_discrete or not data.has_reward[data.weights > 0].any():
        return None
    assert isinstance(link, IEMLink)
    assert isinstance(link.reward, Sizes)
    dispersion = link.reward.columns[link.reward.n_levels].name
    return link.reward if np.isnan(setup.family.unflatten(setup.held)[dispersion][0]) else None
