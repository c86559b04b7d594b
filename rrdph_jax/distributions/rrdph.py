"""The random-reward discrete phase-type distribution, and the IEM's chain."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray, Real

from rrdph_jax import core
from rrdph_jax.core import Chain, moments
from rrdph_jax.distributions import joint
from rrdph_jax.distributions.checks import PhaseType, check_probabilities, checked_chain
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.mdph import MDPH
from rrdph_jax.distributions.sampling import sample_visits
from rrdph_jax.fast import in_callers_shards
from rrdph_jax.laws import RewardLaw
from rrdph_jax.support import ParameterError, is_concrete, namespace, program, real_array


class SamplePath(NamedTuple):
    """The states visited, counted from 0, and what each visit emitted.

    Example:
        >>> dist = rr.RRDPH([1.0], [[0.0]], rr.Bernoulli([1.0]))
        >>> states, rewards = dist.sample_path(jax.random.key(0))
        >>> states.tolist(), rewards.tolist()
        ([0], [1])
    """

    states: Int[Array, " time"]
    rewards: Real[Array, " time"]


class RRDPH(PhaseType):
    """The number of visits that a Markov chain makes, and the sum of their random rewards.

    `reward_law` is `Geometric`, `Bernoulli`, `Poisson`, `NegativeBinomial`, `Gamma` or a
    `RewardLaw` of your own; the other arguments are those of `DPH`. A batch of distributions, as
    `vmap` or `iem_distribution` makes it, has probabilities, moments and samples.

    Args:
        initial: The chance of starting in each state, shaped (d,).
        transition: The chances of the moves, shaped (d, d).
        reward_law: The law of a visit's reward, with parameters for each state.
        exit: The chance of ending after each state, shaped (d,).

    Raises:
        ParameterError: A shape is wrong, a number is no probability, or the chain may never end.

    Example:
        >>> rr.RRDPH([1.0], [[0.5]], rr.Poisson([3.0])).mean().tolist()
        [2.0, 6.0]
    """

    reward_law: RewardLaw

    def __init__(
        self, initial: Any, transition: Any, reward_law: RewardLaw, *, exit: Any = None
    ) -> None:
        self.initial, self.transition, self.exit = checked_chain(initial, transition, exit)
        if _checked_law(reward_law).shape != self.initial.shape:
            raise ParameterError(
                f"reward_law: expected parameters for each of the {self.initial.size} states, "
                f"got shape {reward_law.shape}"
            )
        self.reward_law = reward_law

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a batch of distributions; () for a single one."""
        return self.initial.shape[:-1]

    def log_prob(
        self,
        time: Any,
        reward: Any,
        event: Any = True,
        *,
        max_time: int | None = None,
        max_reward: int | None = None,
        engine: str = "auto",
    ) -> Float[Array, "..."]:
        """log P(time, reward): -inf if impossible, and otherwise finite however small.

        Where `event` is false, the chain made these visits and was not absorbed after the last.
        Traced outcomes need `max_time` and `max_reward`; an outcome past them gives NaN. Under
        `Gamma` rewards this is a log density in the reward.
        """
        law, least = self.reward_law.without_least()
        if least:
            reward = real_array(reward, "reward") - least * real_array(time, "time")
        bounds = joint.Bounds.of(max_time, max_reward)
        chain = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)
        outcomes = joint.CheckedRows.of(law, (chain, time, reward, event), bounds)
        chains = _in_a_row(Chain(self.initial, self.transition, self.exit, law), self.batch_shape)
        chain = np.broadcast_to(chain, outcomes.wanted.shape).ravel()
        found = joint.log_probs(chains, outcomes.rows, chain, bounds, engine)
        return joint.assemble(self.initial, outcomes, found)

    def prob(
        self, time: Any, reward: Any, event: Any = True, **options: Any
    ) -> Float[Array, "..."]:
        """P(time, reward), with the options of `log_prob`."""
        return jnp.exp(self.log_prob(time, reward, event, **options))

    def mean(self) -> Float[Array, "*batch 2"]:
        """The expected time and reward."""
        return _for_each(_moments, self)[0]

    def covariance(self) -> Float[Array, "*batch 2 2"]:
        """The covariance matrix of time and reward."""
        return _for_each(_moments, self)[1]

    def pgf(self, z_time: Any, z_reward: Any) -> Inexact[Array, "..."]:
        """E[z_time^time z_reward^reward]. Where that diverges it is not finite."""
        z_time, z_reward = (jnp.asarray(z)[..., None] for z in (z_time, z_reward))
        return moments.weighted_pgf(*self._chain, z_time * self.reward_law.pgf(z_reward))

    def sample(
        self, key: PRNGKeyArray, shape: int | Sequence[int] = ()
    ) -> tuple[Int[Array, "..."], Real[Array, "..."]]:
        """Draw (time, reward), each from a chain that runs until it ends."""
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        return in_callers_shards(_sample, self, key, sizes)

    def sample_path(self, key: PRNGKeyArray, *, max_time: int | None = None) -> SamplePath:
        """Draw one whole path.

        Its length is random, so under `jit` or `vmap` pass `max_time`. The arrays then have that
        length: the state is -1 after the end, and a path that has none was cut there.
        """
        self._check_single()
        if max_time is not None:
            return in_callers_shards(_path, self, key, max_time)
        if not is_concrete((self, key)):
            raise ParameterError("A traced path needs a fixed length: pass max_time.")
        length = 256
        # Each step draws from its own key, so a longer try continues the same path.
        while (path := _path(self, key, length)).states[-1] >= 0:
            length *= 8
        states, rewards = map(np.asarray, path)
        return SamplePath(jnp.asarray(states[states >= 0]), jnp.asarray(rewards[states >= 0]))

    def time_marginal(self) -> DPH:
        """The law of the time."""
        initial, transition, exit = self._chain
        return DPH(initial, transition, exit=exit)

    def reward_marginal(self) -> DPH:
        """The law of the total reward."""
        return self.to_mdph().marginal(0)

    def to_mdph(self) -> MDPH:
        """The paper's expansion on 2d states.

        Its columns are (reward, time) for geometric rewards, and (reward, time - reward) for
        Bernoulli ones.
        """
        initial, transition, exit = self.reward_law.expand(*self._chain)
        rewards = np.repeat([[0, 1], [1, 0]], self.n_states, axis=0)
        return MDPH(initial, transition, rewards, exit=exit)

    def to_numpyro(
        self, *, event: Any = True, max_time: int | None = None, max_reward: int | None = None
    ) -> Any:
        """This law as a NumPyro distribution over (time, reward) pairs, on the last axis."""
        from rrdph_jax.distributions.numpyro_adapter import RRDPHSite

        return RRDPHSite(self, event, max_time, max_reward)

    @property
    def _chain(self) -> tuple[Array, Array, Array]:
        self._check_single()
        return self.initial, self.transition, self.exit

    def _check_single(self) -> None:
        if self.batch_shape:
            raise ParameterError(
                f"expected one distribution, got a batch of shape {self.batch_shape}; use jax.vmap"
            )


def with_law(dist: RRDPH, law: RewardLaw) -> RRDPH:
    """A distribution, or a batch of them, with its rewards replaced."""
    return eqx.tree_at(lambda x: x.reward_law, dist, law)


def iem_distribution(
    inertia: Any, escalation: Any, reward_law: RewardLaw, *, logits: bool = False
) -> RRDPH:
    """The Inertia-Escalation Model, started in the lowest of the law's states.

    The chain stays with probability `inertia`. Otherwise it goes up with probability `escalation`
    or else down, and it ends on leaving either end. With `logits=True` both are logits, which keeps
    tiny exits. Arrays give a batch of distributions.

    Args:
        inertia: A number, or an array of the shape of the batch.
        escalation: Likewise.
        reward_law: Its number of states is the number of levels.
        logits: Whether the first two are logits.

    Raises:
        ParameterError: One is no probability, or the inertia is 1.

    Example:
        >>> rr.iem_distribution(0.5, 0.5, rr.Poisson([1.0, 3.0])).transition.tolist()
        [[0.5, 0.25], [0.25, 0.5]]
    """
    _checked_law(reward_law)
    nu, eta = real_array(inertia, "inertia"), real_array(escalation, "escalation")
    for name, value in (("inertia", nu), ("escalation", eta)):
        # Of a logit, only NaN is wrong.
        check_probabilities(value.clip(0, 1) if logits else value, name)
    if is_concrete(nu) and np.any(nu > 700 if logits else nu >= 1):
        raise ParameterError("inertia: expected less than 1, or the chain never ends")
    return _iem(nu, eta, reward_law, logits)


@program("logits")
def _iem(nu: Array, eta: Array, law: RewardLaw, logits: bool) -> RRDPH:
    def with_complement(x: Array) -> Array:
        return jax.nn.sigmoid(jnp.stack([x, -x])) if logits else jnp.stack([x, 1 - x])

    def one(nu: Array, eta: Array, law: RewardLaw) -> RRDPH:
        initial, transition, exit, *_ = core.iem_chain(with_complement(nu), with_complement(eta), d)
        return RRDPH(initial, transition, law, exit=exit)

    d = law.shape[-1]
    batch = jnp.broadcast_shapes(nu.shape, eta.shape, law.shape[:-1])
    build = one
    for _ in batch:
        build = jax.vmap(build)
    rank = len(law.shape) - 1
    laws = jax.tree.map(lambda x: jnp.broadcast_to(x, (*batch, *jnp.shape(x)[rank:])), law)
    return build(jnp.broadcast_to(nu, batch), jnp.broadcast_to(eta, batch), laws)


def _checked_law(law: Any) -> RewardLaw:
    if not isinstance(law, RewardLaw):
        raise ParameterError(
            f"reward_law: expected Geometric(q), Bernoulli(p) or another RewardLaw, got {law!r:.80}"
        )
    return law


def _for_each(function: Callable[..., Any], dist: RRDPH, *more: Array) -> Any:
    for _ in dist.batch_shape:
        function = jax.vmap(function)
    return function(dist, *more)


def _in_a_row(chains: Chain, batch_shape: tuple[int, ...]) -> Chain:
    """A batch of any shape along one first axis. Concrete chains stay so under a caller's `jit`."""
    size, rank = math.prod(batch_shape), len(batch_shape)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: namespace(x).reshape(x, (size, *np.shape(x)[rank:])), chains)


@program()
def _moments(dist: RRDPH) -> tuple[Array, Array]:
    law, least = dist.reward_law.without_least()
    if least:
        mean, covariance = _moments(with_law(dist, law))
        covariance = covariance.at[1].add(least * covariance[0])
        return mean.at[1].add(least * mean[0]), covariance.at[:, 1].add(least * covariance[:, 0])
    columns = jnp.column_stack([jnp.ones(dist.n_states), law.mean(), law.variance()])
    shared = jnp.asarray(law.shared_variance())[0]
    # A power tail leaves a moment infinite, and that must not spoil the others.
    no_mean, no_variance = jnp.isinf(columns[:, 1:]).any(0)
    mean, covariance = moments.reward_moments(
        *dist._chain, jnp.where(jnp.isinf(columns), 0, columns)
    )
    mean_square = covariance[1, 1] + mean[1] ** 2
    covariance = covariance[:2, :2].at[1, 1].add(mean[2] + jnp.nan_to_num(shared) * mean_square)
    infinite = jnp.array([[False, no_mean], [no_mean, no_mean | no_variance]])
    return jnp.where(infinite[0], jnp.inf, mean[:2]), jnp.where(infinite, jnp.inf, covariance)


@program("shape")
def _sample(dist: RRDPH, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    def one(dist: RRDPH, key: Array) -> tuple[Array, Array]:
        path_key, reward_key = jax.random.split(key)
        visits = sample_visits(path_key, *dist._chain, shape)
        return visits.sum(-1), dist.reward_law.sample_totals(reward_key, visits).sum(-1)

    totals = _for_each(one, jax.lax.stop_gradient(dist), jax.random.split(key, dist.batch_shape))
    batch_axes = range(len(dist.batch_shape))
    last_axes = [k - len(batch_axes) for k in batch_axes]
    time, reward = (jnp.moveaxis(x, batch_axes, last_axes) for x in totals)
    return time, reward


@program("length")
def _path(dist: RRDPH, key: Array, length: int) -> SamplePath:
    d = dist.n_states
    states = core.sample_path(key, Chain(*dist._chain), length)
    # No step has this number, so the draw is the same for a path of any length.
    law = dist.reward_law.for_subject(jax.random.fold_in(key, np.uint32(2**32 - 1)))

    def reward(step: Array) -> Array:
        visits = (jnp.arange(d) == states[step]).astype(int)
        return law.sample_totals(core.step_keys(key, step)[1], visits).sum()

    rewards = jax.lax.map(reward, jnp.arange(length))
    return SamplePath(jnp.where(states < d, states, -1).astype(int), rewards)
