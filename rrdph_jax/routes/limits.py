"""The sizes past which work is refused at once."""

from rrdph_jax.errors import LimitError
from rrdph_jax.options import option
from rrdph_jax.recursions.chain import Layout

MAX_STATES = 64
MAX_TIME = 100_000
MAX_REWARD = 10**13
MAX_ROWS = 2_000_000
MAX_BYTES = 2e9
MOST_RUNG = 64


def check_limits(layout: Layout, n_rows: int, max_time: int, max_reward: int) -> None:
    """Refuse what no route could compute."""
    d = layout.n_states
    for name, size, limit, advice in (
        ("states", d, MAX_STATES, "Use fewer states."),
        ("distinct rows", n_rows, MAX_ROWS, "Fit a sample, or round the covariates."),
        ("as a time", max_time, MAX_TIME, "Count time in longer steps."),
        ("as a reward", max_reward, MAX_REWARD, f"Pass {option('reward_unit')}."),
        ("as time x states", max_time * d, 5 * MAX_TIME, "Count time in longer steps."),
    ):
        if size > limit:
            raise LimitError(f"Got {size:,} {name}, and the limit is {limit:,}. {advice}")


def grid_too_large(layout: Layout, n_chains: int, time: int, reward: int) -> LimitError:
    """The error for rows that only a grid may take, and no grid can."""
    size = float(time) * (reward + 1) * layout.n_states * 8 * n_chains
    remedy = layout.law.size_advice.format(reward_unit=option("reward_unit"))
    return LimitError(
        f"The grid is too large: {time:,} times x {reward + 1:,} rewards x {layout.n_states} "
        f"states x {n_chains:,} chains is {size / 1e9:,.1f} GB. {remedy}"
    )
