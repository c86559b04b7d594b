"""When and where subjects end: the data's own estimates, and what the model expects of those.

Both are built from the share that ends at each time, among those who have entered and not yet left.
So a deadline, which these estimates cannot allow for, moves both alike.
"""

from typing import NamedTuple

import numpy as np

from rrdph_jax.data.observations import Observations
from rrdph_jax.data.schemes import Side, Window
from rrdph_jax.prediction.chains import Chains
from rrdph_jax.prediction.subjects import evenly
from rrdph_jax.routes.sharing import label

_MOST_GROUPS = 2000
_MOST_CELLS = 5_000_000


class Endings(NamedTuple):
    """At each time: the share still running, and the share that has left by each way out."""

    times: np.ndarray
    survival: np.ndarray
    incidence: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, ended: np.ndarray, at_risk: np.ndarray) -> "Endings":
        """From the numbers that end, shaped (times, ways out), and the numbers at risk."""
        hazards = ended / np.maximum(at_risk, 1e-300)[:, None]
        survival = np.cumprod(np.maximum(1 - hazards.sum(1), 0))
        before = np.append(1, survival[:-1])
        return cls(times, survival, np.cumsum(before[:, None] * hazards, axis=0))


def observed_endings(rows: Observations) -> Endings:
    """The Kaplan-Meier and Aalen-Johansen estimates, at 0 and at each time in the rows.

    Endings of unknown side are shared out as the known ones are at that time, or else over all.
    """
    times, place = np.unique(np.append(np.asarray(rows.time), 0), return_inverse=True)
    place = place[:-1]
    entry = rows.window.entry
    first = np.where(entry > 0, np.searchsorted(times, entry, side="right"), 0)
    leaving, entering = (np.bincount(x, rows.weights, len(times)) for x in (place, first))
    at_risk = np.cumsum(leaving[::-1])[::-1] - (np.cumsum(entering[::-1])[::-1] - entering)

    ended = np.zeros((len(times), len(Side)))
    np.add.at(ended, (place, rows.sides), rows.weights * rows.event)
    known = ended[:, 1:]
    guide = np.where(known.any(1, keepdims=True), known, known.sum(0) + 1e-300)
    by_side = ended.sum(1, keepdims=True) * guide / guide.sum(1, keepdims=True)
    return Endings.of(times, by_side, at_risk)


def expected_endings(
    chains: Chains, exits: np.ndarray, chain: np.ndarray, rows: Observations
) -> Endings:
    """The same for subjects like these under the model, at every step up to their last time.

    `exits` is shaped (chains, states, ways out), and `chain` has each row's place in both.
    """
    last = int(np.max(np.asarray(rows.time)))
    chosen, weights = _stand_ins(chain, rows, min(_MOST_GROUPS, _MOST_CELLS // (last + 1)))
    own = chains.take(chain[chosen])
    exits = exits[chain[chosen]]
    window = Window(*(x[chosen] for x in rows.window))
    times = np.arange(last + 1)

    ended = np.zeros((last + 1, len(chosen), exits.shape[2]))
    ended[0, :, 0] = (1 - own.initial.sum(1)).round(12) * (window.entry == 0)
    state = own.initial
    for time in times[1:]:
        watched = (window.entry < time) & (time <= window.deadline)
        ended[time] = np.einsum("nd,ndk->nk", state, exits) * watched[:, None]
        state = np.einsum("ni,nij->nj", state, own.transition)
        # Those who have yet to enter are certain to be running.
        waiting = time <= window.entry
        state[waiting] /= np.maximum(state[waiting].sum(1, keepdims=True), 1e-300)
    beyond = (state * own.ending_in_time(window, last)).sum(1)
    to_come = np.cumsum(ended.sum(2)[::-1], axis=0)[::-1] + beyond
    weights = weights / np.maximum(to_come[0], 1e-300)
    has_entered = (window.entry < times[:, None]) | (window.entry == 0)
    return Endings.of(times, weights @ ended, (to_come * has_entered) @ weights)


def _stand_ins(chain: np.ndarray, rows: Observations, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A row for each chain and window, with its weight; or an even sample of so many."""
    group = label(*rows.window, chain)
    first = np.unique(group, return_index=True)[1]
    weights = np.bincount(group, rows.weights)
    if len(first) <= most:
        return first, weights
    return first[evenly(weights, most)], np.ones(most)
