"""Starts that take an optimum, and give one group of subjects other moves.

Where the levels pay alike, only the times tell the moves, and each group has optima of its own.
Random starts give all groups nearly the same moves, so they can agree on a wrong one. The
likelihood of the times alone is cheap enough for a grid of inertia and escalation. Each group's
peaks on that grid are the moves to try.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from rrdph_jax.inference.search.coefficients import nearest
from rrdph_jax.models import MOVES, IEMFamily, IEMLink, Setup
from rrdph_jax.support import label

# The grid, in logits. The inertias go on until a stay outlasts the longest time by this much.
_ESCALATIONS = np.arange(-3.0, 5.1, 0.5)
_LEAST_INERTIA, _INERTIA_STEP, _PAST_THE_LONGEST = -4.0, 0.25, 3.0
_BANDS_A_DOUBLING = 4
# A term with more values than this is a scale, whose lowest and highest thirds are the groups.
_MOST_CATEGORIES = 12
# A peak is the group's present moves if it is this near in logits.
_NEAR = 0.75
# A peak is hopeless or promising if the group's times are less or more likely there by so much.
_HOPELESS, _PROMISING = 10.0, 2.0
# In a round, so many peaks are tried, or more of those that promise a gain.
_AT_ONCE, _MOST_AT_ONCE = 2, 4


class _Peak(NamedTuple):
    """Other moves for one group."""

    gain: float  # in the log-likelihood of the group's times
    group: int
    place: int  # among the escalations
    shift: np.ndarray  # of its inertia and its escalation


class GroupStarts:
    """The groups that a setup's formulas can move, each with its life table."""

    def __init__(self, setup: Setup) -> None:
        assert isinstance(setup.link, IEMLink)
        self._setup, self._link = setup, setup.link
        self._shares = setup.link.shares("inertia", setup.chain, setup.data)
        longest = int(np.asarray(setup.data.time)[setup.data.weights > 0].max())
        self._widths = _band_widths(longest)
        self._inertias = np.arange(
            _LEAST_INERTIA, np.log(longest) + _PAST_THE_LONGEST, _INERTIA_STEP
        )
        # The grid is of constant moves. Those that change with age can follow any life table.
        groups = () if setup.family.layout.by_age else self._groups()
        self._masks = list({x.tobytes(): x for x in groups if x.any()}.values())
        self._tables = list(map(self._life_table, self._masks))
        self._tried: set[tuple[int, int]] = set()

    def around(self, theta: np.ndarray) -> list[np.ndarray]:
        """The most promising starts that have not been given yet."""
        if not self._masks:
            return []
        # A logit on the boundary could never come back.
        inertia, escalation = (
            np.clip(self._link.predictors[x].linear(theta), grid[0], grid[-1])
            for x, grid in zip(MOVES, (self._inertias, _ESCALATIONS), strict=True)
        )
        peaks = sorted(self._peaks(theta, inertia, escalation), key=lambda x: -x.gain)
        new = [x for x in peaks if (x.group, x.place) not in self._tried][:_MOST_AT_ONCE]
        chosen = [[x] for k, x in enumerate(new) if k < _AT_ONCE or x.gain > _PROMISING]
        self._tried |= {(x.group, x.place) for (x,) in chosen}
        if chosen and len(together := self._of_separate_groups(peaks)) > 1:
            chosen.append(together)

        def start(peaks: list[_Peak]) -> np.ndarray:
            a, b = np.sum([np.outer(x.shift, self._masks[x.group]) for x in peaks], 0)[..., None]
            wanted = {"inertia": inertia + a, "escalation": escalation + b}
            return nearest(self._setup, theta, wanted)

        return list(map(start, chosen))

    def _of_separate_groups(self, peaks: list[_Peak]) -> list[_Peak]:
        """Those that promise a gain, but for any whose group overlaps that of an earlier one."""
        found, taken = [], np.zeros(len(self._shares), bool)
        for peak in peaks:
            if peak.gain > 0 and not (taken & self._masks[peak.group]).any():
                found.append(peak)
                taken |= self._masks[peak.group]
        return found

    def _peaks(
        self, theta: np.ndarray, inertia: np.ndarray, escalation: np.ndarray
    ) -> Iterator[_Peak]:
        """The start, and what each level adds to the moves, stay as they are."""
        link = self._link
        initial = np.eye(link.layout.n_states)[0]
        if link.initial is not None:
            initial = softmax(np.asarray(link.initial.linear(theta))[0])
        a, b = (x.ravel() for x in np.meshgrid(self._inertias, _ESCALATIONS))
        by_level = (self._shares @ x - self._shares @ x.mean(1) for x in (inertia, escalation))
        a, b = (np.add.outer(x, own) for x, own in zip((a, b), by_level, strict=True))
        logs = _log_chances(initial, a, b, self._widths)

        for group, (mask, table) in enumerate(zip(self._masks, self._tables, strict=True)):
            weights = self._shares * mask / (self._shares @ mask)
            now = np.array([weights @ inertia.mean(1), weights @ escalation.mean(1)])
            surface = np.tensordot(logs, table).reshape(len(_ESCALATIONS), -1)
            heights, inertias = _tops(surface, self._inertias)
            gains = heights - np.interp(now[1], _ESCALATIONS, heights)
            is_on_plateau = not _ESCALATIONS[1] < now[1] < _ESCALATIONS[-2]
            for k in _above_neighbours(heights):
                shift = np.array([inertias[k], _ESCALATIONS[k]]) - now
                # An optimiser would have climbed a mere slope, unless it was on a plateau.
                on_the_way = gains[(_ESCALATIONS - now[1]) * (_ESCALATIONS - _ESCALATIONS[k]) <= 0]
                is_apart = on_the_way.min() < min(gains[k], 0) or is_on_plateau
                if is_apart and np.abs(shift).max() > _NEAR and gains[k] > -_HOPELESS:
                    yield _Peak(gains[k], group, k, shift)

    def _groups(self) -> Iterator[np.ndarray]:
        """Masks of the chains that move alike, and of those that one term tells from the rest."""
        family, used = self._setup.family, self._shares > 0
        assert isinstance(family, IEMFamily)
        designs = [np.asarray(self._link.predictors[x].design)[:, 0] for x in MOVES]
        terms = [np.hstack(designs)]
        for block, design in zip(MOVES, designs, strict=True):
            factors = [frozenset(x) for x in family.formulas[block].pieces]
            for term in filter(None, dict.fromkeys(factors)):
                terms.append(design[:, np.flatnonzero([x == term for x in factors])])
        for columns in terms:
            category = label(*columns.T)
            if len(categories := np.unique(category[used])) <= _MOST_CATEGORIES:
                yield from (used & (category == x) for x in categories)
            elif columns is not terms[0]:
                for x in columns.T:
                    thirds = [1 / 3, 2 / 3]
                    low, high = np.quantile(x, thirds, weights=self._shares, method="inverted_cdf")
                    yield from (used & (x <= low), used & (x >= high) & (x > low))

    def _life_table(self, mask: np.ndarray) -> np.ndarray:
        """In each band of time, how many of a group's visits were not the last, and were."""
        data, edges = self._setup.data, np.cumsum(self._widths)
        weights = data.weights * mask[self._setup.last_chain]

        def at_each_step(steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.bincount(np.minimum(steps, edges[-1]), weights, edges[-1] + 1)

        time = np.asarray(data.time)
        ended = at_each_step(time, weights * data.event)[1:]
        at_risk = np.cumsum(at_each_step(data.window.entry, weights) - at_each_step(time, weights))
        return np.add.reduceat([at_risk[:-1] - ended, ended], edges - self._widths, axis=1)


def _band_widths(longest: int) -> np.ndarray:
    """Bands of time that are single steps at first, and double in width now and then."""
    doublings = np.arange(_BANDS_A_DOUBLING * (longest.bit_length() + 1)) // _BANDS_A_DOUBLING
    widths = 2 ** np.maximum(doublings - 1, 0)
    return widths[np.cumsum(widths) - widths < longest]


def _log_chances(
    initial: np.ndarray, inertia: np.ndarray, escalation: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """For each chain and band, the log chances that a visit is not the last, and that it is.

    The logits have a row for each chain, and a column for each level or one for all.
    """
    same, above, below = (np.eye(len(initial), k=k) for k in (0, 1, -1))
    stay, up = expit(inertia)[..., None], expit(escalation)[..., None]
    power = stay * same + (1 - stay) * (up * above + (1 - up) * below)
    state, reach, lasting = initial[None, None], 1, []
    for width in widths:
        if width > reach:
            power, reach = power @ power, width
        state = state @ power
        total = np.maximum(state.sum(2, keepdims=True), 1e-300)
        state = state / total
        lasting.append(np.log(total[:, 0, 0]) / width)
    goes_on = np.minimum(np.transpose(lasting), -1e-15)
    return np.stack([goes_on, np.log(-np.expm1(goes_on))], axis=1)


def _tops(rows: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's greatest value and where it lies, by a parabola through its three highest."""
    middle = rows.argmax(1).clip(1, len(grid) - 2)
    before, at, after = (rows[np.arange(len(rows)), middle + k] for k in (-1, 0, 1))
    slope, bend = (after - before) / 2, np.maximum(2 * at - before - after, 1e-12)
    steps = np.clip(slope / bend, -1, 1)
    return at + slope * steps - bend * steps**2 / 2, grid[middle] + steps * (grid[1] - grid[0])


def _above_neighbours(heights: np.ndarray) -> np.ndarray:
    padded = np.pad(heights, 1, constant_values=-np.inf)
    return np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
