"""The Inertia-Escalation Model with covariates."""

import dataclasses
from typing import Any, NamedTuple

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
from rrdph_jax.models.directions import UNMOVED, null_space, rounding, weigh, whitening
from rrdph_jax.models.family import ChainTable, Family, Geometry, Theta, chain_shares, negligible
from rrdph_jax.models.logistic import closed_form, newton
from rrdph_jax.recursions.chain import Chain, Layout
from rrdph_jax.routes.limits import check_limits
from rrdph_jax.routes.sharing import label

REWARD_MODELS = ("free", "linear", "constant")
BLOCKS = ("inertia", "escalation", "reward")
# No usable design loses more of a logit. A larger loss comes from a wild row of weight 0.
_MOST_ROUNDING = 1e-4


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

    Example:
        >>> IEM(3, inertia="1 + plan", escalation="scale(age) + plan").variables
        ('plan', 'age')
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


class Cells(NamedTuple):
    """The chains, or the levels, through which the subjects tell of one block's coefficients."""

    design: np.ndarray
    shares: np.ndarray  # each cell's weight, which is above 0
    places: np.ndarray  # the block's positions in theta

    def of(self, coefficients: np.ndarray) -> np.ndarray:
        """The cells' logits at theta, or their slopes along a basis."""
        return self.design @ coefficients[self.places]


class IEMLink(eqx.Module):
    """The design matrices of the three blocks: a row for each chain, or for each level."""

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
        inertia_stop = self.inertia.shape[-1]
        escalation_stop = inertia_stop + self.escalation.shape[-1]
        return [x[:inertia_stop], x[inertia_stop:escalation_stop], x[escalation_stop:]]

    def cells(self, shares: np.ndarray) -> list[Cells]:
        """Each block's cells, given the chains' shares. A chain with no subjects is left out."""
        places = self.split(np.arange(sum(design.shape[1] for design in self.designs)))
        used = shares > 0
        # The levels that the first reward coefficient moves have a share of 1 between them.
        level_shares = np.full(len(self.reward), 1 / self.reward[:, 0].sum())
        return [
            Cells(self.inertia[used], shares[used], places[0]),
            Cells(self.escalation[used], shares[used], places[1]),
            Cells(self.reward, level_shares, places[2]),
        ]

    def probabilities(self, theta: Theta) -> list[Float[Array, "2 cells"]]:
        logits = map(jnp.matmul, self.designs, self.split(theta))
        return [jax.nn.sigmoid(jnp.stack([x, -x])) for x in logits]

    def rounding(self, theta: Theta) -> Float[Array, ""]:
        blocks = zip(self.designs, self.split(theta), strict=True)
        sizes = [(jnp.abs(design) @ jnp.abs(part)).max() for design, part in blocks]
        return jnp.minimum(jnp.finfo(float).eps * jnp.stack(sizes).max(), _MOST_ROUNDING)

    def given(self, values: Theta) -> list[Float[Array, "2 cells"]]:
        return self.probabilities(values)

    def chains(self, probabilities: list[Array]) -> ChainTable:
        inertia, escalation, reward = probabilities
        initial, transition, exit = iem_chain(inertia, escalation, self.layout.n_states)
        # All chains share the levels' rewards. The chains lie along the last axis.
        prob, complement = jnp.broadcast_to(reward[..., None], (2, *initial.shape))
        law = self.layout.law.of(prob, complement)
        table = self.layout.pack(Chain(initial, transition, exit, law))
        always_starts = jnp.array([1.0, 0.0])
        return ChainTable(table, always_starts)

    def m_step(self, theta: Theta, counts: list[Array], basis: Array) -> Theta:
        starts = self.split(theta)
        directions = self.split(basis)
        best = []
        for block, design in enumerate(self.designs):
            maximise = closed_form if self.separate[block] else newton
            best.append(maximise(design, counts[block], starts[block], directions[block]))
        return jnp.concatenate(best)

    def padded(self, n_chains: int) -> "IEMLink":
        """With more chains, which no row uses."""
        more = ((0, n_chains - len(self.inertia)), (0, 0))
        return dataclasses.replace(
            self, inertia=np.pad(self.inertia, more), escalation=np.pad(self.escalation, more)
        )


class IEMFamily(Family):
    """An IEM whose formulas have learnt categories and transforms. theta is its coefficients."""

    model: IEM

    def __init__(self, model: IEM, inertia: Design, escalation: Design) -> None:
        self.model = model
        self.layout = model.layout
        self.variables = model.variables
        self.designs = inertia, escalation
        reward_terms, self.reward_design = _reward_design(model)
        self.terms = dict(zip(BLOCKS, (inertia.terms, escalation.terms, reward_terms), strict=True))

    @classmethod
    def train(cls, model: IEM, frame: pd.DataFrame, weights: Any = None) -> "IEMFamily":
        """Learn the formulas' categories and transforms from these covariates."""
        trained = {f: Design.train(f, frame, weights) for f in {model.inertia, model.escalation}}
        return cls(model, trained[model.inertia], trained[model.escalation])

    def link(self, frame: pd.DataFrame, held: np.ndarray) -> tuple[IEMLink, np.ndarray]:
        matrices = [design.matrix(frame) for design in self.designs]
        chain = label(*np.hstack(matrices).T)
        _, first_rows = np.unique(chain, return_index=True)
        inertia, escalation = (matrix[first_rows] for matrix in matrices)
        separate = [design.terms == ("Intercept",) for design in self.designs]
        separate.append(self.model.reward_model != "linear")
        return IEMLink(inertia, escalation, self.reward_design, self.layout, tuple(separate)), chain

    def bind(self, data: Observations, held: np.ndarray) -> tuple[IEMLink, np.ndarray, np.ndarray]:
        if data.time is None or data.has_several_rewards:
            raise DataError("An IEM needs one time column and one reward column.")
        link, chain = self.link(data.covariates, held)
        free = np.isnan(held)
        directions = [
            whitening(cells.design, cells.shares, free[cells.places])
            for cells in link.cells(chain_shares(chain, data))
        ]
        return link, chain, scipy.linalg.block_diag(*directions)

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
        inertia = self.designs[0].matrix(rows) @ params["inertia"]
        escalation = self.designs[1].matrix(rows) @ params["escalation"]
        law = self.layout.law(logits=self.reward_design @ params["reward"])
        return iem_distribution(inertia, escalation, law, logits=True)

    def geometry(
        self,
        link: IEMLink,
        chain: np.ndarray,
        data: Observations,
        theta: np.ndarray,
        basis: np.ndarray,
    ) -> Geometry:
        blocks = link.cells(chain_shares(chain, data))
        # With one level, both moves end the chain.
        matters = True, self.model.n_states > 1, data.has_reward[data.weights > 0].any()
        interiors = link.interiors(-np.log(negligible(data)))
        all_slopes = []
        inner_slopes = []
        for cells, seen, (low, high) in zip(blocks, matters, interiors, strict=True):
            slopes = cells.of(basis) * seen
            logits = cells.of(theta)
            all_slopes.append(weigh(slopes, cells.shares))
            inner_slopes.append(slopes[(logits > low) & (logits < high)])
        hidden = null_space(np.vstack(all_slopes), UNMOVED)
        error = max(rounding(cells.design, basis[cells.places]) for cells in blocks)
        edge = null_space(np.vstack([*inner_slopes, hidden.T]), error)
        return Geometry(basis.shape[1] - hidden.shape[1], hidden, edge)


def _reward_design(model: IEM) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the reward's coefficients, and their matrix with a row for each level."""
    levels = np.arange(1, model.n_states + 1)
    ones = np.ones(model.n_states)
    if model.reward_model == "constant":
        return ("Intercept",), ones[:, None]
    if model.reward_model == "linear":
        return ("Intercept", "state"), np.column_stack([ones, levels])
    return tuple(f"state {level}" for level in levels), np.eye(model.n_states)
