"""Many chains as NumPy arrays, and their powers."""

from collections.abc import Callable

import numpy as np

from rrdph_jax.core import Chain
from rrdph_jax.data import Side, Window
from rrdph_jax.distributions import Moves

# From T and t, the matrix that carries a vector over a visit.
Matrix = Callable[[np.ndarray, np.ndarray], np.ndarray]


def split_by_side(by_side: Chain) -> list[Chain]:
    """Chains that come once for each `Side`: with both exits, the bottom alone, the top alone."""
    return list(map(by_side.take, np.arange(len(by_side.exit)).reshape(len(Side), -1)))


def older(chains: Chain, visits: np.ndarray | int) -> Chain:
    """The chains with what lies ahead of them once they have made so many more visits."""
    return chains._replace(ages=chains.ages and chains.ages.at_age(chains.ages.age + visits))


def settled(chains: Chain) -> Chain:
    """The chains with the moves that they keep in the end."""
    if chains.ages is None:
        return chains
    transition, exit = chains.ages.settled()
    return chains._replace(transition=transition, exit=exit, ages=None)


def ending_in_time(moves: Moves, window: Window, time: np.ndarray | int) -> np.ndarray:
    """From a visit to each state just after this time, the chance of meeting the deadline."""
    n, d = len(moves.first), moves.exit.shape[1]
    ended = np.broadcast_to(np.eye(d + 1)[d], (n, d + 1))
    chance, scale = backward(ended, moves.at_age(time), window.steps_left(time), with_ends)
    return np.where(np.isinf(window.deadline)[:, None], 1, chance[:, :-1] * np.exp(scale)[:, None])


def with_ends(transition: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The transition matrices with a state that is never left for each way out."""
    n, d, k = (exits := np.atleast_3d(exits)).shape
    staying = np.broadcast_to(np.eye(k, d + k, k=d), (n, k, d + k))
    return np.concatenate([np.dstack([transition, exits]), staying], axis=1)


def without_ends(transition: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The transition matrices alone."""
    return transition


def forward(
    vector: np.ndarray, moves: Moves, steps: np.ndarray, matrix: Matrix = without_ends
) -> tuple[np.ndarray, np.ndarray]:
    """`advance`, through the matrices of each chain's coming visits."""
    early, scale = np.minimum(steps, moves.unsettled), np.zeros(())
    for visit in range(1, early.max(initial=0) + 1):
        vector, size = _one_step(vector, matrix(*moves.after(visit)), visit <= early)
        scale = scale + size
    vector, size = advance(vector, matrix(*moves.settled()), steps - early)
    return vector, scale + size


def backward(
    vector: np.ndarray, moves: Moves, steps: np.ndarray, matrix: Matrix = without_ends
) -> tuple[np.ndarray, np.ndarray]:
    """As `forward`, but for the product of those matrices and a column."""
    early, last = np.minimum(steps, moves.unsettled), matrix(*moves.settled())
    vector, scale = advance(vector, np.ascontiguousarray(last.swapaxes(1, 2)), steps - early)
    for visit in range(early.max(initial=0), 0, -1):
        vector, size = _one_step(vector, matrix(*moves.after(visit)).swapaxes(1, 2), visit <= early)
        scale = scale + size
    return vector, scale


def _one_step(
    vector: np.ndarray, matrix: np.ndarray, takes_it: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    takes_it = takes_it.reshape(-1, *[1] * vector.ndim)
    rows, size = _scaled(np.where(takes_it, vector[..., None, :] @ matrix, vector[..., None, :]))
    return rows[..., 0, :], size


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
