"""A model meets its data: the rows that count, their chains, and the parameters that may move."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from rrdph_jax.data import Observations, as_observations, rows_for_model
from rrdph_jax.distributions import DPH, MDPH, RRDPH
from rrdph_jax.models.ageing import Lives
from rrdph_jax.models.centres import make_penalty
from rrdph_jax.models.family import NO_SIDES, Family, Geometry, Key, Link
from rrdph_jax.models.free_form import FreeFamily
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.penalty import Penalty
from rrdph_jax.models.specification import Specification
from rrdph_jax.models.totals import check_named_rewards, with_named_rewards, with_totals_checked
from rrdph_jax.support import DataError, ParameterError, option

Model = Specification | DPH | MDPH | RRDPH


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """Everything about a fit that does not depend on its method."""

    family: Family
    data: Observations
    held: np.ndarray  # the fixed values among the flattened parameters, and NaN elsewhere
    link: Link
    chain: np.ndarray  # for each of the data's stretches
    basis: np.ndarray  # theta may move along its columns
    penalty_scale: float | None = None
    penalty: Penalty | None = None

    @classmethod
    def of(
        cls, family: Family, data: Observations, held: np.ndarray, penalty: float | None = None
    ) -> "Setup":
        """Bind a family to rows that it can use. `penalty` is a prior's standard deviation."""
        if data.exit is not None and not isinstance(family, IEMFamily):
            raise DataError(f"{NO_SIDES} Read the rows without {option('exit')}.")
        if data.window.binds.any() and isinstance(family.model, MDPH):
            raise DataError("An MDPH has no time, so it takes no entry and no deadline.")
        link, chain, basis = family.bind(data, held)
        basis = basis if basis.size else np.zeros((len(basis), 1))
        if penalty is None:
            return cls(family, data, held, link, chain, basis)
        if not isinstance(family, IEMFamily):
            raise ParameterError("penalty: a free-form fit has no coefficients to penalise.")
        prior = make_penalty(family, data, penalty)
        return cls(family, data, held, link, chain, basis, penalty, prior)

    def for_offsets(self, blocks: Collection[str]) -> "Setup":
        """With a chain for each stretch, so that these formulas can take a number for each."""
        if not isinstance(self.link, IEMLink):
            raise ParameterError("offsets: a free-form model has no linear predictors to add to.")
        if self.link.lives is not None:
            assert isinstance(self.family, IEMFamily)
            lives, chain = Lives.of(np.arange(len(self.chain)), self.family.ages(self.data), None)
            link = self.family.link_of_lives([self.data.stretches.covariates], lives)
            return dataclasses.replace(self, link=link, chain=chain)
        link = self.link.for_rows(self.chain, blocks)
        return dataclasses.replace(self, link=link, chain=np.arange(len(self.chain)))

    @property
    def focuses(self) -> "tuple[Setup, ...]":
        """The setup from the side of each reward. See `Family.focuses`."""
        family, link = self.family, self.link
        if not isinstance(family, IEMFamily) or family.model.rewards is None:
            return (self,)
        assert isinstance(link, IEMLink)
        return tuple(
            dataclasses.replace(self, family=x, data=self.data.of_reward(k), link=x.focused(link))
            for k, x in enumerate(family.focuses)
        )

    @property
    def last_chain(self) -> np.ndarray:
        """Each subject's chain at its last reading."""
        return self.chain[self.data.runs.lasts]

    def geometry(self, theta: np.ndarray) -> Geometry:
        """What these rows can and cannot tell, at theta."""
        return self.family.geometry(self.link, self.chain, self.data, theta, self.basis)

    def log_likelihood(self, theta: np.ndarray, objective: float) -> float:
        """What is left of a fit's objective without its penalty."""
        return objective if self.penalty is None else objective + float(self.penalty.at(theta))


def usable_rows(family: Family, data: object) -> Observations:
    """The rows of `data` that count under a family."""
    has_atom = isinstance(family, FreeFamily) and bool(family.start[0, -1] > 0)
    rows = with_named_rewards(family, as_observations(data, family.reward_names))
    rows = rows_for_model(rows, variables=family.variables, atom_at_zero=has_atom)
    rows = _without_uncodable(rows, family) if isinstance(family, IEMFamily) else rows
    return with_totals_checked(family, rows)


def set_up(
    model: Model,
    data: object,
    fixed: Mapping[Key, Any] | None = None,
    penalty: float | None = None,
) -> Setup:
    """Check a model and its data against each other. Every method starts here."""
    family: Family
    if isinstance(model, Specification):
        rows = as_observations(data, model.reward_names)
        if model.rewards is not None:
            check_named_rewards(model.reward_names, rows)
            rows = rows.with_rewards(model.reward_names)
        rows = rows.without_others()
        model = model.for_rows(rows)
        rows.check_covariates(model.variables)
        rows = rows_for_model(rows, variables=model.variables)
        family = IEMFamily.train(model, rows)
        rows = with_totals_checked(family, _without_uncodable(rows, family))
    else:
        family = free_family(model)
        rows = usable_rows(family, data)
    return Setup.of(family, rows, family.held(fixed), penalty)


def free_family(model: object) -> FreeFamily:
    """The family of a model that is not an IEM."""
    if not isinstance(model, DPH | MDPH | RRDPH):
        raise ParameterError(f"Expected an IEM, DPH, MDPH or RRDPH, got {type(model).__name__}.")
    return FreeFamily(model)


def _without_uncodable(rows: Observations, family: IEMFamily) -> Observations:
    """Leave out the rows of weight 0 that the formulas, having learnt nothing from them, refuse."""
    for design in family.designs:
        kept = ~rows.runs.any(
            ~design.rows_to_keep(rows.stretches.covariates, rows.stretches.weights)
        )
        if not kept.all():
            rows = dataclasses.replace(rows.take(kept), zero_rows=rows.zero_rows)
    return rows
