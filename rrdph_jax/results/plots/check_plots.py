"""The plot of a check."""

from typing import TYPE_CHECKING

import numpy as np

from rrdph_jax.analysis import CheckRecord
from rrdph_jax.results.plots.axes import MOST_COLOURS, annotate, axes_for
from rrdph_jax.support import ParameterError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_check(check: CheckRecord, *, ax: "Axes | None" = None) -> "Axes":
    """Observed over expected, for each group: the endings in each band of time, then the rewards.

    Under a right model the points lie near 1. A bar is the reach of two standard errors of a count.
    Of many groups, it shows the 10 whose endings are furthest off.

    Args:
        check: What `check` gave.
        ax: The axes to draw on; by default a new figure's.

    Raises:
        ParameterError: That is no `Check`.

    Example:
        >>> rr.plot_check(fit.check(by="x")).get_ylabel()
        'Observed over expected'
    """
    if not isinstance(check, CheckRecord):
        raise ParameterError(f"Expected what fit.check gives, got {type(check).__name__}.")
    endings, rewards, ax = check.endings, check.rewards, axes_for(ax)
    group = rewards.index.get_indexer(endings.index.get_level_values(0))
    bands, band = endings.index.levels[1], endings.index.codes[1]
    # Half an ending more keeps a count of 0 on the logarithmic axis.
    observed, expected = endings.observed.to_numpy() + 0.5, endings.expected.to_numpy() + 0.5
    misses = np.bincount(group, (observed - expected) ** 2 / expected, len(rewards))
    shown = np.sort(np.argsort(-misses)[:MOST_COLOURS])
    names = [x for x in rewards if x.startswith("observed")]
    ratios = rewards[names] / rewards[[x.replace("observed", "expected", 1) for x in names]].values
    entries, by = [], rewards.index.name
    for k, own in enumerate(shown):
        shift, chosen = 0.6 * ((k + 0.5) / len(shown) - 0.5), group == own
        ratio, reach = (observed / expected)[chosen], np.exp(2 / np.sqrt(observed[chosen]))
        ax.vlines(band[chosen] + shift, ratio / reach, ratio * reach, color=f"C{k}", lw=1)
        (points,) = ax.plot(band[chosen] + shift, ratio, "o", c=f"C{k}", ms=4)
        ax.plot(len(bands) + np.arange(len(names)) + shift, ratios.iloc[own], "s", c=f"C{k}", ms=4)
        entries.append((points, f"{'' if by == 'group' else f'{by} = '}{rewards.index[own]}"))
    ax.axhline(1, c="0.2", ls="--", lw=1)
    ax.set_yscale("log", base=2)
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.45), max(high, 2.2))
    ticks = [" to ".join(dict.fromkeys((f"{x.left:,}", f"{x.right:,}"))) for x in bands]
    for name in names:
        what, _, reward = name.partition(".")
        ticks.append(f"{'spread' if 'spread' in what else 'mean'}\n{reward or 'total'}")
    below = f"Endings by {check.columns['time']}{', and the rewards' * bool(names)}"
    annotate(ax, "Check of the fit", below, "Observed over expected", entries, "best")
    ax.set_xticks(range(len(ticks)), ticks, fontsize="small", parse_math=False)
    return ax
