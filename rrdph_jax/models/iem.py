"""The Inertia-Escalation Model with covariates."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Array, Float

from rrdph_jax.arguments import checked_count
from rrdph_jax.data.formulas.design import Design, check_formula, formula_variables
from rrdph_jax.data.observations import Observations
from rrdph_jax.distributions.rrdph import RRDPH, iem_chain, iem_distribution
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.laws.registry import LAWS
from rrdph_jax.models.family import ChainTable, Family, Geometry, Theta, negligible, null_space
from rrdph_jax.models.logistic import closed_form, newton
from rrdph_jax.recursions.chain import Chain, Layout
from rrdph_jax.routes.costs import check_limits
from rrdph_jax.routes.sharing import label

REWARD_MODELS = ("free", "linear", "constant")
BLOCKS = ("inertia", "escalation", "reward")


@dataclasses.dataclass(frozen=True)
class IEM:
    """A chain of severity levels that starts at the lowest and ends on leaving either end.

    Args:
        n_states: The number of levels.
        inertia: A formula for the logit of the probability of staying at a level.
        escalation: A formula for the logit of the probability that a move goes up.
        reward_model: "free" (a logit for each level), "linear" (b0 + b1 j at level j) or
            "constant".
        law: "geometric" or "bernoulli".
    """

    n_states: int = 5
    inertia: str = "1"
    escalation: str = "1"
    reward_model: str = "free"
    law: str = "geometric"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_states", checked_count(self.n_states, "n_states", least=1))
        for name, choices in (("reward_model", REWARD_MODELS), ("law", tuple(LAWS))):
            if (got := getattr(self, name)) not in choices:
                raise ParameterError(f"{name} must be one of {', '.join(choices)}; got {got!r}.")
        check_formula(self.inertia)
        check_formula(self.escalation)
        check_limits(self.layout, 0, 0, 0)

    @property
    def layout(self) -> Layout:
        """How the model's chains are stored."""
        return Layout(self.n_states, LAWS[self.law], (-1, 0, 1))

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates that the formulas use."""
        both = formula_variables(self.inertia) + formula_variables(self.escalation)
        return tuple(dict.fromkeys(both))


class IEMLink(eqx.Module):
    """The design matrices of the three blocks: a row for each chain, or for each state."""

    inertia: Float[Any, "chains k1"]
    escalation: Float[Any, "chains k2"]
    reward: Float[Any, "d k3"]
    layout: Layout = eqx.field(static=True)
    # For each block: each coefficient has its own cells, so the M-step has a closed form.
    separate: tuple[bool, ...] = eqx.field(static=True)

    @property
    def designs(self) -> list[Any]:
        """The three matrices."""
        return [self.inertia, self.escalation, self.reward]

    def interiors(self, limit: float) -> list[tuple[float, float]]:
        """For each block, the logits that are not on the boundary."""
        return [(-limit, limit), (-limit, limit), self.layout.law.interior(limit)]

    def split(self, x: Any) -> list[Any]:
        """Split the first axis into the three blocks."""
        k1, k2 = self.inertia.shape[-1], self.escalation.shape[-1]
        return [x[:k1], x[k1 : k1 + k2], x[k1 + k2 :]]

    def probabilities(self, theta: Theta) -> list[Float[Array, "2 cells"]]:
        logits = map(jnp.matmul, self.designs, self.split(theta))
        return [jax.nn.sigmoid(jnp.stack([x, -x])) for x in logits]

    def given(self, values: Theta) -> list[Float[Array, "2 cells"]]:
        return self.probabilities(values)

    def chains(self, probabilities: list[Array]) -> ChainTable:
        nu, eta, reward = probabilities
        initial, transition, exit = iem_chain(nu, eta, self.layout.n_states)
        law = self.layout.law.of(*jnp.broadcast_to(reward[..., None], (2, *initial.shape)))
        table = self.layout.pack(Chain(initial, transition, exit, law))
        return ChainTable(table, jnp.array([1.0, 0.0]))

    def m_step(self, theta: Theta, counts: list[Array], basis: Array) -> Theta:
        blocks = self.separate, self.designs, counts, self.split(theta), self.split(basis)
        return jnp.concatenate(
            [(closed_form if own else newton)(*rest) for own, *rest in zip(*blocks, strict=True)]
        )

    def padded(self, n_chains: int) -> "IEMLink":
        """With more chains, which no row uses."""
        more = ((0, n_chains - len(self.inertia)), (0, 0))
        inertia, escalation = np.pad(self.inertia, more), np.pad(self.escalation, more)
        return dataclasses.replace(self, inertia=inertia, escalation=escalation)


class IEMFamily(Family):
    """An IEM whose formulas have learnt their levels and transforms. theta is its coefficients."""

    model: IEM

    def __init__(self, model: IEM, inertia: Design, escalation: Design) -> None:
        self.model, self.layout, self.variables = model, model.layout, model.variables
        self.designs = inertia, escalation
        levels = np.arange(1.0, model.n_states + 1)
        names, self.reward_design = {
            "free": (tuple(f"state {j:.0f}" for j in levels), np.eye(len(levels))),
            "linear": (("Intercept", "state"), np.column_stack([levels**0, levels])),
            "constant": (("Intercept",), np.ones((len(levels), 1))),
        }[model.reward_model]
        self.terms = dict(zip(BLOCKS, (inertia.terms, escalation.terms, names), strict=True))

    @classmethod
    def train(cls, model: IEM, frame: pd.DataFrame, weights: Any = None) -> "IEMFamily":
        """Learn the formulas' levels and transforms from these covariates."""
        trained = {f: Design.train(f, frame, weights) for f in {model.inertia, model.escalation}}
        return cls(model, trained[model.inertia], trained[model.escalation])

    def link(self, frame: pd.DataFrame, held: np.ndarray) -> tuple[IEMLink, np.ndarray]:
        matrices = [design.matrix(frame) for design in self.designs]
        chain = label(*np.hstack(matrices).T)
        inertia, escalation = (x[np.unique(chain, return_index=True)[1]] for x in matrices)
        separate = [design.terms == ("Intercept",) for design in self.designs]
        separate.append(self.model.reward_model != "linear")
        return IEMLink(inertia, escalation, self.reward_design, self.layout, tuple(separate)), chain

    def contains(self, other: Family, data: Observations | None) -> bool:
        if not (isinstance(other, IEMFamily) and super().contains(other, data)):
            return False
        pairs = [(self.reward_design, other.reward_design)]
        if data is not None:
            designs = zip(self.designs, other.designs, strict=True)
            pairs += [(a.matrix(data.covariates), b.matrix(data.covariates)) for a, b in designs]
        rank = np.linalg.matrix_rank
        return all(rank(np.hstack(pair)) == rank(pair[0]) for pair in pairs)

    def bind(self, data: Observations, held: np.ndarray) -> tuple[IEMLink, np.ndarray, np.ndarray]:
        if data.time is None or data.has_several_rewards:
            raise DataError("An IEM needs one time column and one reward column.")
        link, chain = self.link(data.covariates, held)
        shares = np.bincount(chain, data.weights) / data.n_obs
        cells = shares, shares, np.full(self.model.n_states, 1 / link.reward[:, 0].sum())
        blocks = map(_whitening, link.designs, cells, link.split(np.isnan(held)))
        return link, chain, scipy.linalg.block_diag(*blocks)

    def theta(self, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ParameterError(f"Expected finite coefficients, got {self.unflatten(values)}.")
        return self.values(values, held)

    def values(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(held), theta, held)

    def jacobian(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.eye(len(theta))

    def distribution(self, theta: Any, held: np.ndarray, rows: pd.DataFrame) -> RRDPH:
        params = self.unflatten(theta)
        nu, eta = (x.matrix(rows) @ params[b] for x, b in zip(self.designs, BLOCKS, strict=False))
        law = self.layout.law(logits=self.reward_design @ params["reward"])
        return iem_distribution(nu, eta, law, logits=True)

    def geometry(
        self, link: IEMLink, data: Observations, theta: np.ndarray, basis: np.ndarray
    ) -> Geometry:
        # With one level, both moves end the chain.
        told = True, self.model.n_states > 1, data.has_reward[data.weights > 0].any()
        limit = -np.log(negligible(data))
        visible, inside = [], []
        blocks = zip(
            link.designs,
            link.split(theta),
            link.split(basis),
            told,
            link.interiors(limit),
            strict=True,
        )
        for design, coefficients, directions, seen, (low, high) in blocks:
            logits = design @ coefficients
            visible.append(design @ directions * seen)
            inside.append(visible[-1][(logits > low) & (logits < high)])
        hidden = null_space(np.vstack(visible))
        edge = null_space(np.vstack([*inside, hidden.T]))
        return Geometry(basis.shape[1] - hidden.shape[1], hidden, edge)


def _whitening(design: np.ndarray, shares: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Directions that each move the logits by 1 in root mean square, or else not at all."""
    weighted = design[:, free] * np.sqrt(shares)[:, None]
    sizes = np.linalg.norm(weighted, axis=0)
    sizes[sizes == 0] = 1
    padded = np.vstack([weighted / sizes, np.zeros((len(sizes), len(sizes)))])
    _, lengths, axes = np.linalg.svd(padded, full_matrices=False)
    scale = np.where(lengths > 1e-10, 1 / np.maximum(lengths, 1e-10), 1)
    directions = np.zeros((len(free), len(sizes)))
    directions[free] = (axes.T * scale) @ axes / sizes[:, None]
    return directions
