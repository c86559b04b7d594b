"""The fitted chains of rows of covariates, as NumPy arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates.fitted_model import FittedModel
from rrdph_jax.analysis.estimates.subjects import require_estimates
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations, describe_frame_rows
from rrdph_jax.fast import Layout
from rrdph_jax.models import MOVES, Ages, IEMLink, Link, check_constant_effects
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
    last_step: int = 1

    @classmethod
    def of(cls, estimate: FittedModel, frame: pd.DataFrame) -> "RowChains":
        """The chains of an estimate for new subjects with these covariates."""
        require_estimates(estimate)
        family = estimate.family
        return cls(family.layout, *family.link(frame, estimate.held), last_step=family.last_step)

    @classmethod
    def of_subjects(
        cls, estimate: FittedModel, rows: Observations, *frames: pd.DataFrame
    ) -> "RowChains":
        """The chains of these subjects at their last readings, and then under other covariates."""
        require_estimates(estimate)
        family, lasts = estimate.family, rows.runs.lasts
        check_constant_effects(family, rows)
        own = Ages.of(rows, family.last_step)
        now = Ages(np.maximum(own.end[lasts] - 1, 0), own.end[lasts], own.until[lasts])
        ages = Ages(*np.hstack([own, *[now] * len(frames)]))
        share = not takes_passes(family.layout, rows).any()
        tables = [rows.stretches.covariates, *frames]
        link, chain = family.joint_link(tables, estimate.held, ages, share)
        of_stretch, further = np.split(chain, [len(rows.stretches)])
        chain = np.append(of_stretch[lasts], further)
        return cls(family.layout, link, chain, False, of_stretch, family.last_step)

    def take(self, rows: Observations, chosen: np.ndarray) -> "RowChains":
        """Those of the subjects under a mask."""
        assert self.of_stretch is not None
        chain, of_stretch = self.chain[: len(rows)], self.of_stretch[chosen[rows.runs.owner]]
        return self._replace(chain=chain[chosen], of_stretch=of_stretch)

    @property
    def n_chains(self) -> int:
        """How many chains `at` gives for each side. The link's others are only earlier visits."""
        return int(max(x.max() for x in (self.chain, self.of_stretch) if x is not None)) + 1

    def is_felt(self, n_coefficients: int) -> np.ndarray:
        """Which entries of theta bear on these chains. The effects of other groups do not."""
        if not isinstance(self.link, IEMLink):
            return np.ones(n_coefficients, bool)
        return np.isin(np.arange(n_coefficients), self.link.places)

    def by_side(self) -> "RowChains":
        """These chains, and then again with only the bottom exit, and with only the top."""
        return self._replace(has_sides=True)

    def at(self, theta: np.ndarray) -> Chain:
        """The distinct chains at these parameters."""
        return self.given(probabilities_at(self.link, theta))

    def given(self, probabilities: Any) -> Chain:
        """The distinct chains with these in place of the link's own probabilities."""
        found = jax.device_get(_chains_given(self.layout, self.has_sides, self.link, probabilities))
        if not isinstance(self.link, IEMLink) or self.link.lives is None:
            return found
        ages = self.link.lives.moves(found.transition, found.exit, self.last_step)
        sides = np.arange(0, len(found.exit), self.link.n_chains)
        return found._replace(ages=ages).take(np.add.outer(sides, np.arange(self.n_chains)).ravel())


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


def takes_passes(layout: Layout, rows: Observations) -> np.ndarray:
    """Which subjects' paths come from `Passes`: those with readings, or that no other way takes."""
    is_joint = layout.others or layout.recursion is not layout.own_recursion
    return np.asarray(rows.time) > 0 if is_joint else rows.is_itemised


def chains_of_stretches(
    estimate: FittedModel, rows: Observations, as_ended: bool = True
) -> tuple[Chain, np.ndarray]:
    """The chains at the point estimate, and each stretch's place among them.

    With `as_ended`, a known side gives a chain with that exit alone.
    """
    fitted = RowChains.of_subjects(estimate, rows)
    assert fitted.of_stretch is not None
    sides = rows.stretches.sides * as_ended
    chains = (fitted.by_side() if sides.any() else fitted).at(estimate.theta)
    return chains, fitted.of_stretch + fitted.n_chains * sides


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
        slopes = np.broadcast_to(slopes, link.n_chains)
        if link.lives is not None and name in MOVES:
            slopes = pd.Series(slopes).groupby(link.lives.first).transform("max").to_numpy()
        if (moved := matters & (slopes[chain] > _MOVED)).any():
            warn(
                f"For {describe_frame_rows(frame, moved)}, the {name} is not identified: the data "
                "that were fitted say nothing of it, so the result is arbitrary.",
                FitWarning,
            )
