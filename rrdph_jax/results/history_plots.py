"""A plot of one subject's readings over its hidden levels."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from rrdph_jax.analysis.fitted import FittedModel
from rrdph_jax.analysis.hidden_path import visit_states
from rrdph_jax.analysis.last_state import so_far_of
from rrdph_jax.analysis.row_chains import RowChains
from rrdph_jax.data.messages import show
from rrdph_jax.data.observations import Observations
from rrdph_jax.programs import in_float64
from rrdph_jax.results.axes import annotate, axes_for, whole_ticks
from rrdph_jax.results.estimate_plots import one_life, require_rewards
from rrdph_jax.results.wording import state_word

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A level that is never this likely does not stretch the axis.
_UNLIKELY = 0.05


@in_float64
def plot_readings(
    estimate: FittedModel,
    data: Any = None,
    *,
    row: Hashable,
    ax: "Axes | None" = None,
    reward: str | None = None,
) -> "Axes":
    """One subject's reward a step, over what it would expect at each level.

    A level's bar is darker where the subject is likelier to have been there. A reading that covers
    several steps is drawn at their mean.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        row: A subject's label.
        ax: The axes to draw on; by default a new figure's.
        reward: Which of several rewards to show. By default, the first.

    Raises:
        ParameterError: No one subject has that label, or the model has no random rewards.
        DataError: The rows cannot be read, or a loaded estimate was given none.

    Example:
        >>> bills = {"id": ["a"] * 3, "time": [1, 2, 3], "reward": [2, 9, 4], "x": [0, 0, 1]}
        >>> rr.plot_readings(fit, rr.read_observations(bills, subject="id"), row="a").get_ylabel()
        'reward a step'
    """
    estimate = estimate.focus(reward)
    require_rewards(estimate)
    one = one_life(estimate, data, row)
    (shares,), means = visit_states(estimate, one), _level_means(estimate, one)
    shares, own, state = np.nan_to_num(shares).clip(0, 1), one.stretches, state_word(estimate.model)
    ax = axes_for(ax)
    step = np.broadcast_to(np.arange(1.0, len(shares) + 1)[:, None], shares.shape).ravel()
    bars = ax.hlines(means.ravel(), step - 0.5, step + 0.5, color="C0", lw=7, capstyle="butt")
    bars.set_alpha(0.04 + 0.8 * shares.ravel())
    (bar,) = ax.plot([], [], c="C0", lw=7, alpha=0.6)
    entries = [(bar, f"a {state}'s mean, darker if likelier")]
    top = means[shares > _UNLIKELY].max(initial=0)
    if (seen := own.has_reward).any():
        length, end = np.asarray(own.time)[seen], np.cumsum(np.asarray(own.time))[seen]
        rate = np.asarray(own.totals)[seen] * estimate.reward_unit / length
        ax.hlines(rate, end - length + 1, end, color="0.1", lw=1.2)
        entries.append((ax.plot(end, rate, "o", c="0.1", ms=4, clip_on=False)[0], "readings"))
        top = max(top, rate.max())
    ax.set(xlim=(0.5, len(shares) + 0.5), ylim=(-0.03 * top, 1.35 * top or 1))
    whole_ticks(ax.xaxis)
    how = "ended at" if one.event[0] else "still running after"
    title = f"Readings of subject {show(row)}, {how} step {len(shares):,}"
    names = f"{one.columns['time']} (steps)", f"{one.columns['reward'] or 'reward'} a step"
    return annotate(ax, title, *names, entries, "best")


def _level_means(estimate: FittedModel, one: Observations) -> np.ndarray:
    """Each level's mean at each step, with the frailty that the subject's readings suggest."""
    fitted = RowChains.of_subjects(estimate, one)
    chains = fitted.at(estimate.theta)
    ones = np.ones((*chains.exit.shape, 1))
    factor = so_far_of(fitted, one).expect(chains, ones, ones, is_reward=True)[0, 0]
    means = np.asarray(chains.law.nominal_mean())[fitted.of_stretch]
    means = fitted.layout.least + means * (factor if np.isfinite(factor) else 1)
    return means.repeat(np.asarray(one.stretches.time), axis=0) * estimate.reward_unit
