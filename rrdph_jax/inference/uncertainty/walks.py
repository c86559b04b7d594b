"""Walks from an optimum on the boundary back into the interior, along the profile likelihood.

On the boundary a logit is so large that its derivatives vanish, so the delta method sees no
uncertainty in it. A walk holds that logit at ever more moderate values while all else makes up for
it, and notes how far the log-likelihood drops.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rrdph_jax.fast import Fallback
from rrdph_jax.inference.optimisers import Runner, Settings, Start
from rrdph_jax.models import IEMLink, Setup

# A walk ends at this drop, which serves intervals of up to 99.8%.
_DEEPEST = 7.0
# It also ends this many logits past the first moderate value. The data then set no bound.
_FARTHEST = 12.0
_LONGEST_STEP, _SHORTEST_STEP, _MOST_RUNS = 3.0, 0.01, 60
# Where a slope has taken many rows to the boundary, so many more walks stand for them.
_SPARE_WALKS = 3
_NO_DROP = 1e-6
_SETTINGS = Settings(1e-3, 100, True, Fallback(), warm=True)


class Walk(NamedTuple):
    """Points in order from the optimum on, and the largest drop up to each."""

    thetas: np.ndarray
    drops: np.ndarray

    def at(self, drop: float) -> np.ndarray:
        """The point with this drop, or else the last. A drop grows like the probability itself."""
        logs = np.log(np.maximum(self.drops, _NO_DROP))
        return np.array([np.interp(np.log(max(drop, _NO_DROP)), logs, x) for x in self.thetas.T])

    def up_to(self, drop: float) -> np.ndarray:
        """Points that show all that happens on the way to this drop, in order."""
        if self.is_open_at(drop):
            return self.thetas[1:]
        return np.array([self.at(drop / 4), self.at(drop)])

    def is_open_at(self, drop: float) -> bool:
        """Whether it never drops so far."""
        return bool(self.drops[-1] < min(drop, _DEEPEST))


def walks_from(
    setup: Setup, theta: np.ndarray, edge: np.ndarray, runner: Runner, dataset: int
) -> tuple[Walk, ...]:
    """A walk for each value on the boundary. `edge` has the directions that move only those."""

    def maximum(
        start: np.ndarray, basis: np.ndarray, settings: Settings
    ) -> tuple[np.ndarray, float]:
        bases = np.array(runner.batches.stacked.basis)
        bases[dataset] = basis
        (ending,) = runner.with_bases(bases).optimise([Start(dataset, start)], settings)
        return ending.theta, ending.height

    def walk(slopes: np.ndarray, inside: float, last: float) -> Walk:
        """The value with these slopes is `inside` from the interior, and goes as far as `last`."""
        along = edge @ edge.T @ slopes
        inward = setup.basis @ along / (along @ slopes)
        others = setup.basis - np.outer(inward, slopes)
        thetas, drops, gone, step = [theta], [0.0], 0.0, inside
        for _ in range(_MOST_RUNS):
            point, value = maximum(thetas[-1] + step * inward, others, _SETTINGS)
            if not top - value <= 2 * drops[-1] + 1 and step > _SHORTEST_STEP:
                step /= 2
                continue
            thetas.append(point)
            drops.append(float(np.clip(top - value, drops[-1], 10 * _DEEPEST)))
            gone += step
            if drops[-1] >= _DEEPEST or gone >= last:
                break
            step = _LONGEST_STEP if drops[-1] < 0.05 else min(step, 1.0)
            step = max(step, inside - gone)
        return Walk(np.array(thetas), np.array(drops))

    if not edge.size:
        return ()
    _, top = maximum(theta, setup.basis, _SETTINGS._replace(max_iter=0))
    return tuple(walk(*x) for x in _on_the_boundary(setup, theta, edge))


def _on_the_boundary(
    setup: Setup, theta: np.ndarray, edge: np.ndarray
) -> Iterator[tuple[np.ndarray, float, float]]:
    """Each such value's inward slopes along the basis, and how far the interior and the end lie."""
    assert isinstance(setup.link, IEMLink)
    for cells in setup.link.informed_cells(setup.chain, setup.data).values():
        beyond = cells.beyond(theta, cells.interior)
        slopes = -np.sign(beyond)[:, None] * (cells.judged @ setup.basis[cells.places])
        movable = np.flatnonzero(np.linalg.norm(slopes @ edge, axis=1) > 1e-6)
        distinct = movable[np.unique(slopes[movable].round(9), axis=0, return_index=True)[1]]
        if not len(distinct):
            continue
        count = min(len(distinct), np.linalg.matrix_rank(slopes[distinct] @ edge) + _SPARE_WALKS)
        ordered = distinct[np.argsort(beyond[distinct])]
        moderate = np.abs(cells.beyond(theta, cells.moderate))
        for cell in ordered[np.linspace(0, len(ordered) - 1, count).round().astype(int)]:
            yield slopes[cell], abs(beyond[cell]), moderate[cell] + _FARTHEST
