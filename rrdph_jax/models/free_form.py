"""Free-form fits, in which a DPH, MDPH or RRDPH is the start and its zeros are the structure.

The probabilities form one matrix whose rows each sum to 1: the initial vector with the atom, each
state's moves with its exit, and each state's reward probability with its complement. theta holds
the logs of the free entries, up to a constant in each row.
"""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from rrdph_jax.core import Chain, atom
from rrdph_jax.data import Observations
from rrdph_jax.distributions import DPH, MDPH, RRDPH, check_probabilities
from rrdph_jax.fast import Layout
from rrdph_jax.laws import Geometric, Recursion, RewardScale
from rrdph_jax.models.directions import null_space
from rrdph_jax.models.family import (
    NO_SIDES,
    ChainTable,
    Family,
    Geometry,
    Params,
    Theta,
    negligible,
)
from rrdph_jax.models.penalty import Penalty
from rrdph_jax.support import DataError, ParameterError, is_concrete

Matrix = Float[Array, "rows columns"]
# Stands for log 0 where a free entry has no expected count.
_LOG_ZERO = -500.0


class FreeLink(eqx.Module):
    """The entries that may move, and the values of the others."""

    free: Bool[Any, "rows columns"]
    constants: Float[Any, "rows columns"]
    layout: Layout = eqx.field(static=True)
    n_chains: ClassVar[int] = 1

    def probabilities(self, theta: Theta) -> Matrix:
        logs = jnp.where(self.free, theta.reshape(self.free.shape), -1e9)
        shares = jax.nn.softmax(logs) * (1 - self.constants.sum(1, keepdims=True))
        return jnp.where(self.free, shares, self.constants)

    def rounding(self, theta: Theta) -> float:
        """There are no formulas."""
        return 0.0

    def given(self, values: Array) -> Matrix:
        return _matrix(values, self.layout.n_states)

    def chains(self, probabilities: Matrix) -> ChainTable:
        d = self.layout.n_states
        first = probabilities[0]
        moves = probabilities[1 : d + 1]
        law = self.layout.law.of(*probabilities[d + 1 :, :2].T)
        table = self.layout.pack(Chain(first[:d], moves[:, :d], moves[:, d], law))[None]
        return ChainTable(table, jnp.stack([first[:d].sum(), first[d]]))

    def m_step(self, theta: Theta, counts: Matrix, basis: Array, penalty: Penalty | None) -> Theta:
        counts = jnp.where(self.free, jnp.maximum(counts, 0.0), 0.0)
        totals = counts.sum(1, keepdims=True)
        best = jnp.maximum(jnp.log(counts / totals), _LOG_ZERO)
        return jnp.where((self.free & (totals > 0)).ravel(), best.ravel(), theta)

    @property
    def uncounted(self) -> tuple[int, ...]:
        return ()

    def counted(self, probabilities: Matrix) -> Matrix:
        return probabilities

    def transition_groups(self) -> np.ndarray:
        return np.zeros(1, int)

    grid_groups = transition_groups

    def chains_by_side(self, probabilities: Array) -> ChainTable:
        raise ParameterError(NO_SIDES)

    def padded(self, n_chains: int) -> "FreeLink":
        """There is always one chain."""
        return self


def _matrix(values: Theta, d: int) -> Matrix:
    """The matrix of the flattened `params`. Without rewards, each state's probability is 1."""
    moves = values[: d * (d + 1)].reshape(d + 1, d)
    reward = values[d * (d + 1) :, None] if len(values) > moves.size else jnp.ones((d, 1))
    pairs = jnp.pad(jnp.hstack([reward, 1 - reward]), ((0, 0), (0, d - 1)))
    return jnp.vstack([jnp.column_stack([moves, atom(moves)]), pairs])


class FreeFamily(Family):
    """The distributions with the same zeros and ones as a given one."""

    def __init__(self, model: DPH | MDPH | RRDPH) -> None:
        if not is_concrete(model) or model.initial.ndim != 1:
            raise ParameterError("A free-form fit starts from one concrete distribution.")
        self.model = model
        d = model.n_states
        law = model.reward_law if isinstance(model, RRDPH) else Geometric(np.ones(d))
        if law.recursion(on_a_line=False) is not Recursion.GRID:
            raise ParameterError(
                f"A free-form fit takes Geometric or Bernoulli rewards, not {type(law).__name__}. "
                "Fit an IEM with the law you need, or maximise RRDPH.log_prob with JAX."
            )
        self.layout = Layout.dense(d, type(law))
        states = tuple(f"state {j}" for j in range(1, d + 1))
        moves = tuple(f"{i} -> {j}" for i in range(1, d + 1) for j in range(1, d + 1))
        self.terms = {"initial": states, "transition": moves}
        self.start = np.zeros((2 * d + 1, d + 1))
        self.start[0] = np.append(model.initial, atom(model.initial))
        self.start[1 : d + 1] = np.column_stack([model.transition, model.exit])
        self.start[d + 1 :, :2] = np.column_stack(jax.tree.leaves(law))
        entries = np.arange(self.start.size).reshape(self.start.shape)
        self.places = entries[: d + 1, :d].ravel()
        if isinstance(model, RRDPH):
            self.terms["reward"] = states
            self.places = np.append(self.places, entries[d + 1 :, 0])

    def shape(self, block: str) -> tuple[int, ...]:
        return (self.layout.n_states,) * (2 if block == "transition" else 1)

    def flatten(self, params: Params | None) -> Any:
        values = super().flatten(params)
        if is_concrete(values):
            self._build(self._given(values))
        return values

    def _given(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_matrix(values, self.layout.n_states))

    def _link(self, held: np.ndarray) -> FreeLink:
        constants = np.full(self.start.size, np.nan)
        constants[self.places] = held
        check_probabilities(np.nan_to_num(held), "fixed")
        constants = constants.reshape(self.start.shape)
        free = np.isnan(constants) & (self.start > 0)
        constants = np.nan_to_num(constants)
        rest = 1 - constants.sum(1)
        # A reward's complement is implied, even where it started at 0.
        lone = ~free.any(1) & (np.arange(len(free)) > self.layout.n_states)
        constants[lone, 1] = rest[lone]
        rest[lone] = 0
        if np.any((rest < -1e-12) | ((rest > 1e-12) & ~free.any(1))):
            raise ParameterError(
                "fixed: the probabilities out of a state cannot sum to 1 with these values, "
                "since those that are 0 in the start stay so."
            )
        return FreeLink(free & (rest > 1e-12)[:, None], constants, self.layout)

    def link(self, frame: Any, held: np.ndarray) -> tuple[FreeLink, np.ndarray]:
        return self._link(held), np.zeros(len(frame), int)

    def bind(self, data: Observations, held: np.ndarray) -> tuple[FreeLink, np.ndarray, np.ndarray]:
        if isinstance(self.model, MDPH):
            columns = 0 if data.totals is None else data.totals.size // len(data)
            censored = data.weights[~data.event].any()
            if data.time is not None or columns != self.model.n_rewards or censored:
                raise DataError(
                    f"This MDPH needs {self.model.n_rewards} uncensored totals a row: read them "
                    "with time=None and a list of reward columns."
                )
        elif data.time is None or (isinstance(self.model, RRDPH) and data.has_several_rewards):
            raise DataError("This model needs a time column, and at most one reward column.")
        link = self._link(held)
        basis = scipy.linalg.block_diag(*map(_contrasts, link.free))
        return link, np.zeros(len(data.stretches), int), basis

    def theta(self, values: np.ndarray | None, held: np.ndarray) -> np.ndarray:
        matrix = self.start if values is None else self._given(values)
        free = self._link(held).free
        if np.any((matrix > 0) & (self.start == 0)):
            raise ParameterError("init: a probability that is 0 in the model must be 0 here too.")
        return np.where(free, np.log(np.maximum(matrix, np.exp(_LOG_ZERO))), 0).ravel()

    def _probabilities(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        link = self._link(held)
        matrix = np.array(link.probabilities(theta))
        matrix[link.free & (matrix < np.exp(_LOG_ZERO + 50))] = 0
        # A row that never moved comes back bit for bit.
        still = (theta == self.theta(None, held)).reshape(matrix.shape).all(1)
        still &= (link.free == (self.start > 0)).all(1) & ~link.constants.any(1)
        return np.where(still[:, None], self.start, matrix)

    def values(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self._probabilities(theta, held).ravel()[self.places]

    def jacobian(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        return _slopes(self._probabilities(theta, held) * self._link(held).free)[self.places]

    def distribution(self, theta: Any, held: np.ndarray, rows: Any = None) -> DPH | MDPH | RRDPH:
        return self._build(self._probabilities(theta, held))

    def _build(self, matrix: np.ndarray) -> DPH | MDPH | RRDPH:
        d = self.layout.n_states
        initial = matrix[0, :d]
        transition = matrix[1 : d + 1, :d]
        exit = matrix[1 : d + 1, d]
        if isinstance(self.model, RRDPH):
            law = self.layout.law(matrix[d + 1 :, 0]).of(*jnp.asarray(matrix[d + 1 :, :2].T))
            return RRDPH(initial, transition, law, exit=exit)
        if isinstance(self.model, MDPH):
            return MDPH(initial, transition, self.model.rewards, exit=exit)
        return DPH(initial, transition, exit=exit)

    def geometry(
        self,
        link: FreeLink,
        chain: np.ndarray,
        data: Observations,
        theta: np.ndarray,
        basis: np.ndarray,
    ) -> Geometry:
        """What data can tell is what moves the generating function, here at random points."""
        n_directions = basis.shape[1]
        rng = np.random.default_rng(0)
        factors, z = self._random_arguments(data, n_directions + 8, rng)

        def unseen(theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
            slopes = np.asarray(_pgf_slopes(link, theta, factors, z)) @ basis @ directions
            return directions @ null_space(np.vstack([slopes.real, slopes.imag]))

        edge = null_space(_slopes(1.0 * self._inside(link, data, theta)) @ basis)
        hidden = unseen(theta, null_space(edge.T))
        # An optimum is often not a typical point, so the rank is taken elsewhere.
        redundant = unseen(rng.normal(size=theta.shape), np.eye(n_directions))
        return Geometry(n_directions - redundant.shape[1], hidden, edge)

    def _random_arguments(
        self, data: Observations, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points on the unit circle: a factor for a visit to each state, and one for the reward."""
        d = self.layout.n_states
        paid = self.model.rewards if isinstance(self.model, MDPH) else np.ones((d, 1))
        angles = np.pi * rng.random((count, paid.shape[1] + 1)) ** 3
        seen = data.stretches
        rewards_seen = isinstance(self.model, RRDPH) and seen.weights[seen.has_reward].any()
        return np.exp(1j * angles[:, 1:] @ paid.T), np.exp(1j * angles[:, :1] * rewards_seen)

    def _inside(self, link: FreeLink, data: Observations, theta: np.ndarray) -> np.ndarray:
        """Which entries are free and not on the boundary."""
        least = np.full(link.free.shape, negligible(data))
        limits = self.layout.law.estimated[0].limits(RewardScale(-np.log(negligible(data))))
        least[self.layout.n_states + 1 :, 0] = np.exp(limits.interior[0])
        return link.free & (np.asarray(link.probabilities(theta)) > least)


def _contrasts(free: np.ndarray) -> np.ndarray:
    """The directions of one row of theta: adding a constant to its free entries changes nothing."""
    if not free.any():
        return np.zeros((len(free), 0))
    return np.eye(len(free))[:, free] @ scipy.linalg.null_space(np.ones((1, free.sum())))


def _slopes(shares: np.ndarray) -> np.ndarray:
    """The derivatives of each row's shares with respect to their logs, keeping the row's sum."""
    rows = [np.diag(p) - np.outer(p, p) / max(p.sum(), 1e-300) for p in shares]
    return scipy.linalg.block_diag(*rows)


@jax.jit
@functools.partial(jax.jacfwd, argnums=1)
def _pgf_slopes(link: FreeLink, theta: Array, factors: Array, z: Array) -> Array:
    """The derivatives in theta of atom + initial (I - F T)^-1 F exit, where F weighs a visit."""
    table, (_, at_zero) = link.chains(link.probabilities(theta))
    chain = link.layout.unpack(table[0])
    visit = (factors * chain.law.tilted_pgf(jnp.array(0.0), z - 1))[..., None]
    matrix = jnp.eye(len(chain.exit)) - visit * chain.transition
    from_each_state = jnp.linalg.solve(matrix, visit * chain.exit[:, None])[..., 0]
    return at_zero + from_each_state @ chain.initial
