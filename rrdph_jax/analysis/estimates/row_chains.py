"""The fitted chains of rows of covariates, as NumPy arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates.fitted_model import FittedModel
from rrdph_jax.analysis.estimates.subjects import require_estimates
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations, Side, describe_frame_rows
from rrdph_jax.fast import Layout
from rrdph_jax.models import IEMLink, Link, check_constant_effects
from rrdph_jax.support import FitWarning, program, warn

# A hidden direction moves a logit of the fit's own rows by under 1e-4, and others by about 1.
_MOVED = 0.01


def counted_rewards(layout: Layout, rows: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each row's reward, with 0 where it has none, and whether it has one."""
    time = np.asarray(rows.time)
    reward = np.zeros_like(time) if rows.totals is None else rows.totals
    return layout.law.capped(time, reward), rows.has_reward


class RowChains(NamedTuple):
    """The distinct chains of some rows of covariates, and each row's position among them."""

    layout: Layout
    link: Link
    chain: np.ndarray
    has_sides: bool = False
    of_stretch: np.ndarray | None = None  # as `chain`, for each stretch of subjects

    @classmethod
    def of(cls, estimate: FittedModel, *frames: pd.DataFrame) -> "RowChains":
        """The chains of an estimate for the rows of these tables."""
        require_estimates(estimate)
        return cls(estimate.family.layout, *estimate.family.joint_link(frames, estimate.held))

    @classmethod
    def of_subjects(
        cls, estimate: FittedModel, rows: Observations, *frames: pd.DataFrame
    ) -> "RowChains":
        """The chains of these subjects at their last readings, and then of any further rows."""
        check_constant_effects(estimate.family, rows)
        own = cls.of(estimate, rows.stretches.covariates, *frames)
        of_stretch, further = np.split(own.chain, [len(rows.stretches)])
        return own._replace(
            chain=np.append(of_stretch[rows.runs.lasts], further), of_stretch=of_stretch
        )

    def take(self, rows: Observations, chosen: np.ndarray) -> "RowChains":
        """Those of the subjects under a mask."""
        assert self.of_stretch is not None
        chain, of_stretch = self.chain[: len(rows)], self.of_stretch[chosen[rows.runs.owner]]
        return self._replace(chain=chain[chosen], of_stretch=of_stretch)

    @property
    def n_chains(self) -> int:
        """How many distinct chains there are."""
        return int(self.chain.max()) + 1

    def by_side(self) -> "RowChains":
        """These chains, each followed by itself with only the bottom exit, and only the top."""
        return self._replace(has_sides=True)

    def at(self, theta: np.ndarray) -> Chain:
        """The distinct chains at these parameters."""
        return self.given(probabilities_at(self.link, theta))

    def given(self, probabilities: Any) -> Chain:
        """The distinct chains with these in place of the link's own probabilities."""
        return jax.device_get(_chains_given(self.layout, self.has_sides, self.link, probabilities))


def probabilities_at(link: Link, theta: np.ndarray) -> Any:
    """`link.probabilities`, compiled, in NumPy."""
    return jax.device_get(_probabilities(link, theta))


@program()
def _probabilities(link: Link, theta: np.ndarray) -> Any:
    return link.probabilities(theta)


@program("layout", "by_side")
def _chains_given(layout: Layout, by_side: bool, link: Link, probabilities: Any) -> Chain:
    chains = link.chains_by_side if by_side else link.chains
    return jax.vmap(layout.unpack)(chains(probabilities).table)


def fitted_chains(estimate: FittedModel, rows: Observations) -> tuple[Chain, np.ndarray]:
    """The distinct chains at the point estimate, and each row's position among them."""
    fitted = RowChains.of(estimate, rows.covariates)
    return fitted.at(estimate.theta), fitted.chain


def takes_passes(layout: Layout, rows: Observations) -> np.ndarray:
    """Which subjects' paths come from `Passes`: those with readings, or with several rewards."""
    return np.asarray(rows.time) > 0 if layout.others else rows.is_itemised


def chains_as_ended(estimate: FittedModel, rows: Observations) -> tuple[Chain, np.ndarray]:
    """The fitted chains and each row's place. A known side gives a chain with that exit alone."""
    if not rows.sides.any():
        return fitted_chains(estimate, rows)
    fitted = RowChains.of(estimate, rows.covariates).by_side()
    return fitted.at(estimate.theta), len(Side) * fitted.chain + rows.sides


def chains_of_stretches(estimate: FittedModel, rows: Observations) -> tuple[Chain, np.ndarray]:
    """`chains_as_ended`, with a place for each of the subjects' stretches."""
    check_constant_effects(estimate.family, rows)
    return chains_as_ended(estimate, rows.stretches)


def warn_if_not_identified(
    estimate: FittedModel, frame: pd.DataFrame, rewards: np.ndarray | bool, sides: np.ndarray | bool
) -> None:
    """Name the rows whose chains differ between parameters that fit the data equally well.

    `rewards` and `sides` say, for each row or for all, whether the answer involves those.
    """
    hidden = estimate.hidden_directions
    if not hidden.size or not len(frame) or not np.isfinite(estimate.theta).all():
        return
    link, chain = estimate.family.link(frame, estimate.held)
    if not isinstance(link, IEMLink):
        return
    for name, matters in link.matters(rewards, sides).items():
        slopes = np.abs(link.predictors[name].slopes(hidden)).max((1, 2))
        if (moved := matters & (np.broadcast_to(slopes, chain.max() + 1)[chain] > _MOVED)).any():
            warn(
                f"For {describe_frame_rows(frame, moved)}, the {name} is not identified: the data "
                "that were fitted say nothing of it, so the result is arbitrary.",
                FitWarning,
            )
