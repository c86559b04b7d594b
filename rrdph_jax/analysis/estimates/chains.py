"""Many chains as NumPy arrays, and their powers."""

import numpy as np

from rrdph_jax.core import Chain
from rrdph_jax.data import Side, Window


def split_by_side(by_side: Chain) -> tuple[Chain, np.ndarray]:
    """From a row for each chain and side: the chains, and their exits (chains, states, 2)."""
    exits = by_side.exit.reshape(-1, len(Side), by_side.exit.shape[1])
    return by_side.take(np.arange(0, len(by_side.exit), len(Side))), exits[:, 1:].swapaxes(1, 2)


def ending_in_time(chains: Chain, window: Window, time: np.ndarray | int) -> np.ndarray:
    """From a visit to each state just after this time, the chance of meeting the deadline."""
    backward = np.ascontiguousarray(with_ends(chains).swapaxes(1, 2))
    chance, scale = advance(backward[:, :, -1], backward, window.steps_left(time))
    return np.where(np.isinf(window.deadline)[:, None], 1, chance[:, :-1] * np.exp(scale)[:, None])


def with_ends(chains: Chain, exits: np.ndarray | None = None) -> np.ndarray:
    """The transition matrices with a state that is never left for each way out, by default one."""
    exits = chains.exit[..., None] if exits is None else exits
    n, d, k = exits.shape
    staying = np.broadcast_to(np.eye(k, d + k, k=d), (n, k, d + k))
    return np.concatenate([np.dstack([chains.transition, exits]), staying], axis=1)


def advance(
    vector: np.ndarray, matrix: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """vector @ matrix^steps as (v, s), meaning v exp(s). `steps` runs along the first axis."""
    vector = np.array(vector, matrix.dtype)[..., None, :]
    scale = np.zeros(vector.shape[:-2])
    # For the rows that are not done: their steps left, and the log scale of their squared matrix.
    live = np.arange(len(steps))
    left = steps
    grown = np.zeros_like(scale)
    while len(live):
        odd = left % 2 == 1
        vector[live[odd]], size = _scaled(vector[live[odd]] @ matrix[odd])
        scale[live[odd]] += size + grown[odd]
        more = left > 1
        live = live[more]
        left = left[more] // 2
        matrix = matrix[more]
        matrix, size = _scaled(matrix @ matrix)
        grown = 2 * grown[more] + size
    return vector[..., 0, :], scale


def _scaled(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.maximum(np.abs(matrices.view(float)).max((-2, -1), initial=0), 1e-300)
    matrices *= (1 / size)[..., None, None]
    return matrices, np.log(size)
