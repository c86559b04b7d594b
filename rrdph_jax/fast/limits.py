"""The sizes past which work is refused at once."""

from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.support import LimitError, option, reading_option, setting

MAX_STATES = 64
MAX_TIME = 100_000
MAX_REWARD = 10**13
MAX_ROWS = 2_000_000
MAX_BYTES = 2e9
MOST_RUNG = 64


def coarser_rewards() -> str:
    """The advice for totals that are too large, as the object of the verb "count"."""
    return f"rewards in a coarser unit, as with the option {reading_option('reward_unit')}"


def shorter_ladder(layout: Layout) -> str:
    """The advice for times that are too long under additive means."""
    constant = setting("reward_model", "constant")
    if layout.line != tuple(range(layout.n_states)):
        return f"Count time in longer steps, or use {constant} without {option('rungs')}."
    fewer = "fewer levels or " if layout.n_states > 2 else ""
    return f"Count time in longer steps, or use {fewer}{constant}."


def largest_count(layout: Layout, rows: Rows) -> int:
    """The largest total of any law of whole numbers."""
    pairs = zip(layout.parts, rows.totals, strict=False)
    return int(max((y.max(initial=0) for x, y in pairs if x.law.is_discrete), default=0))


def check_limits(layout: Layout, n_rows: int, max_time: int, max_reward: int) -> None:
    """Refuse what no route could compute."""
    d = layout.n_states
    for name, size, limit, advice in (
        ("states", d, MAX_STATES, "Use fewer states."),
        ("distinct rows", n_rows, MAX_ROWS, "Fit a sample, or round the covariates."),
        ("as a time", max_time, MAX_TIME, "Count time in longer steps."),
        ("as a reward", max_reward, MAX_REWARD, f"Count {coarser_rewards()}."),
        ("as time x states", max_time * d, 5 * MAX_TIME, "Count time in longer steps."),
    ):
        if size > limit:
            raise LimitError(f"Got {size:,} {name}, and the limit is {limit:,}. {advice}")


def grid_too_large(layout: Layout, n_chains: int, time: int, reward: int) -> LimitError:
    """The error for rows that only a grid may take, and no grid can."""
    size = float(time) * (reward + 1) * layout.n_states * 8 * n_chains
    remedy = layout.law.size_advice.format(
        reward_unit=f"the option {reading_option('reward_unit')}"
    )
    if n_chains > 1:
        remedy += " Or make fewer chains: fit a sample, or round the covariates."
    return LimitError(
        f"The grid is too large: {time:,} times x {reward + 1:,} rewards x {layout.n_states} "
        f"states x {n_chains:,} chains is {size / 1e9:,.1f} GB. {remedy}"
    )
