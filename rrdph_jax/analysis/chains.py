"""Many chains as NumPy arrays, and their powers."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from rrdph_jax.data.schemes import Side, Window
from rrdph_jax.laws.base import NamedLaw


class Chains(NamedTuple):
    """Chains along the first axis of every array, the law's included."""

    initial: np.ndarray
    transition: np.ndarray
    exit: np.ndarray
    law: NamedLaw

    def take(self, chosen: ArrayLike) -> "Chains":
        """The chains at these positions, or under this mask."""
        return jax.tree.map(lambda x: x[chosen], self)

    def split_by_side(self) -> tuple["Chains", np.ndarray]:
        """From a row for each chain and side: the chains, and their exits (chains, states, 2)."""
        exits = self.exit.reshape(-1, len(Side), self.exit.shape[1])
        return self.take(np.arange(0, len(self.exit), len(Side))), exits[:, 1:].swapaxes(1, 2)

    def ending_in_time(self, window: Window, time: np.ndarray | int) -> np.ndarray:
        """From a visit to each state just after this time, the chance of meeting the deadline."""
        end = np.zeros((len(self.exit), self.exit.shape[1] + 1))
        end[:, -1] = 1
        backward = np.ascontiguousarray(self.with_end().swapaxes(1, 2))
        chance, scale = advance(end, backward, window.steps_left(time))
        return np.where(
            np.isinf(window.deadline)[:, None], 1, chance[:, :-1] * np.exp(scale)[:, None]
        )

    def with_end(self) -> np.ndarray:
        """The transition matrices with one more state, the end, which is never left."""
        n, d = self.exit.shape
        whole = np.zeros((n, d + 1, d + 1))
        whole[:, :d, :d] = self.transition
        whole[:, :d, d] = self.exit
        whole[:, d, d] = 1
        return whole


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
