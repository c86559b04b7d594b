"""Rows given their times, in the form that suits the model's law."""

import numpy as np

from rrdph_jax.analysis.arrivals import Arrivals
from rrdph_jax.analysis.chains import Chains
from rrdph_jax.analysis.convolved_arrivals import ConvolvedArrivals
from rrdph_jax.analysis.ladder_arrivals import LadderArrivals
from rrdph_jax.analysis.reward_tails import Given
from rrdph_jax.analysis.smoothing import smooth
from rrdph_jax.fast.layout import Layout
from rrdph_jax.laws.stepwise import StepLaw


def arrivals(layout: Layout, chains: Chains, time: np.ndarray, event: np.ndarray) -> Arrivals:
    """For a summed law. There is a chain for each row, and every time is at least 1."""
    kind = ConvolvedArrivals if layout.rungs is None else LadderArrivals
    return kind.of(layout, chains, time, event)


def given_times(
    layout: Layout, chains: Chains, time: np.ndarray, event: np.ndarray
) -> Given | Arrivals:
    """The same for any law. Both kinds have `tail`, `usual_total` and `take`."""
    if isinstance(chains.law, StepLaw):
        return Given.of(chains, time, event)
    return arrivals(layout, chains, time, event)


def hidden_paths(
    layout: Layout,
    chains: Chains,
    time: np.ndarray,
    event: np.ndarray,
    reward: np.ndarray,
    seen: np.ndarray,
) -> list[np.ndarray]:
    """For each row, the probability of each state at each step."""
    if not isinstance(chains.law, StepLaw):
        return arrivals(layout, chains, time, event).paths(reward, seen)
    own = chains._replace(law=chains.law.silenced(~seen[:, None]))
    return smooth(Given.of(own, time, event), reward)
