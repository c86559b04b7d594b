"""What every reward law provides, a user's own included.

A law must give a visit's probabilities, moments and draws. All else has a default that follows from
those, and a law overrides it where it knows a closed form. Other folders only ask the law.
"""

import abc
import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray, Real
from scipy.special import expit, logsumexp

from rrdph_jax import core
from rrdph_jax.laws.parameter import Parameter
from rrdph_jax.laws.tails import LogTails
from rrdph_jax.support import AnyArray, LimitError, ParameterError, Public, is_concrete

_MOST_TERMS = 1e8


class Recursion(enum.Enum):
    """The recursions of `rrdph_jax.core`, one of which gives the probability of a law's totals."""

    GRID = "the paper's grid, for a visit that pays one unit at a time"
    LADDER = "the ladder, for visits that add up in closed form and whose means lie on a line"
    CONVOLUTION = "the convolution, for any law of whole numbers"
    JOINT = "for several rewards: the ladder, with an axis more for each that cannot take it"


class RewardLaw(eqx.Module, Public):
    """The law of one visit's reward in each state. Subclass it for whole numbers of your own.

    A subclass is an Equinox module: its fields are its parameters, and JAX can differentiate with
    respect to them. It gives `log_pmf`, `mean`, `variance` and `sample`, written with `jax.numpy`
    and with the states on the last axis. It then works in `RRDPH` and `iem_distribution`.

    To fit it as `IEM(law=...)`, list a `Parameter` for each field in `estimated`. The first field
    differs between the levels, and they share the others. Quantiles of the total need `pgf` too.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> class Pairs(rr.RewardLaw):
        ...     "Pays 2 with probability p, and otherwise nothing."
        ...     p: jax.Array
        ...     estimated = (rr.Parameter("p", link="logit"),)
        ...     def log_pmf(self, reward):
        ...         odd = jnp.where(reward == 0, jnp.log1p(-self.p), -jnp.inf)
        ...         return jnp.where(reward == 2, jnp.log(self.p), odd)
        ...     def mean(self):
        ...         return 2 * self.p
        ...     def variance(self):
        ...         return 4 * self.p * (1 - self.p)
        ...     def sample(self, key, shape):
        ...         return 2 * jax.random.bernoulli(key, self.p, shape)
        >>> dist = rr.RRDPH([1.0], [[0.5]], Pairs(jnp.array([0.25])))
        >>> round(float(dist.prob(2, 2)), 6)
        0.09375
        >>> rr.IEM(3, law=Pairs).reward_model
        'free'
    """

    _public: ClassVar[str] = "*fields estimated log_pmf mean variance sample pgf"

    # Whether rewards are whole numbers. If not, `log_pmf` is a density.
    is_discrete: ClassVar[bool] = True
    # Whether a subject's visits share a random factor, and so are not independent.
    has_frailty: ClassVar[bool] = False
    # The parameters that an IEM estimates, in the order of the fields.
    estimated: ClassVar[tuple[Parameter, ...]] = ()
    # The ways in which the first may depend on the level. The first of these is the default.
    reward_models: ClassVar[tuple[str, ...]] = "free", "linear", "constant", "additive"
    # Whether an IEM may add a `least_reward` to every visit.
    takes_least_reward: ClassVar[bool] = False
    # The name of the law that this becomes when its second parameter is 0.
    reduces_to: ClassVar[str | None] = None
    # What to do when outcomes are too large to compute.
    size_advice: ClassVar[str] = "Count time in longer steps, and rewards through {reward_unit}."

    def __hash__(self) -> int:
        # jax.jit(law.mean) hashes the module, and Equinox's own hash fails on arrays.
        return id(self)

    # One visit.

    @abc.abstractmethod
    def log_pmf(self, reward: AnyArray) -> AnyArray:
        """log P(a visit pays this), or -inf. `reward` broadcasts against the states' axis."""

    @abc.abstractmethod
    def mean(self) -> Float[AnyArray, "..."]:
        """The mean reward of a visit to each state."""

    @abc.abstractmethod
    def variance(self) -> Float[AnyArray, "..."]:
        """The variance of the reward of a visit to each state."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Real[Array, "..."]:
        """Independent rewards of single visits, of this shape. Its last axis is the states'."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the means: (states,), unless this is a batch of laws."""
        return np.shape(self.mean())

    def pgf(self, z: ArrayLike) -> Inexact[AnyArray, "..."]:
        """E[z^reward] for a visit to each state; NaN where that diverges."""
        raise ParameterError(f"{type(self).__name__} has no generating function: define its pgf.")

    def log_transform(self, log_z: np.ndarray) -> np.ndarray:
        """log E[z^reward] in NumPy, at a complex log z whose real part is not positive."""
        return np.log(np.asarray(self.pgf(np.exp(log_z))))

    def log_pmf_table(self, width: int) -> Float[Array, "d width"]:
        """log P(a visit to each state pays k), for every k below `width`."""
        table = jnp.asarray(self.log_pmf(jnp.arange(width)[:, None]))
        if table.shape != (width, *self.shape):
            raise ParameterError(
                f"{type(self).__name__}.log_pmf: expected shape {width, *self.shape} for rewards "
                f"of shape {width, 1}, got {table.shape}."
            )
        return table.T

    def log_visit(self, reward: AnyArray) -> AnyArray:
        """`log_pmf`, with the derivatives from which EM reads any expected counts."""
        return self.log_pmf(reward)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        """The logs of P(R <= reward) and P(R > reward) for a visit, in NumPy."""
        top = int(reward.max(initial=0))
        width = 4 * top + 1024
        shape = np.broadcast_shapes(self.shape, reward.shape)
        if width * np.prod(self.shape) > _MOST_TERMS:
            raise LimitError(
                f"The tails of {type(self).__name__} are summed term by term, and a reward of "
                f"{top:,} has too many. Count rewards in a coarser unit."
            )
        amounts = np.arange(width).reshape(-1, *[1] * len(shape))
        table = np.asarray(self.log_pmf(jnp.asarray(amounts)))
        below = logsumexp(np.where(amounts <= reward, table, -np.inf), axis=0)
        above = logsumexp(np.where(amounts > reward, table, -np.inf), axis=0)
        # A small tail is lost in 1 less the other, and is summed itself.
        is_below = below < -1e-10
        return LogTails.of_one(np.where(is_below, below, above), is_below)

    def log_above(self, reward: int) -> Float[np.ndarray, " d"]:
        """log P(a visit to each state pays more than this)."""
        return self.log_tails(np.array([float(reward)])).above

    def lump_noise(self) -> Float[AnyArray, "..."]:
        """A path's total is smooth over the root of this times its mean. 0 promises nothing."""
        return np.zeros(self.shape)

    def without_least(self) -> tuple["RewardLaw", int]:
        """The law of a visit's random part, and what every visit pays for certain."""
        return self, 0

    # The visits of a path.

    @classmethod
    def recursion(cls, on_a_line: bool) -> Recursion:
        """The recursion for its totals, given whether the levels' means lie on a line."""
        return Recursion.CONVOLUTION

    @classmethod
    def has_closed_total(cls, on_a_line: bool) -> bool:
        """Whether it gives `log_total`, given whether the levels' means lie on a line."""
        return False

    def log_total(
        self, span: int, top: AnyArray, time: AnyArray, sums: AnyArray, reward: AnyArray
    ) -> AnyArray:
        """log P(a path pays this), given its time and its sum of rungs, of which `span` is the top.

        This is the bottom level's law, and `top` is the top level's first parameter.
        """
        raise NotImplementedError

    def grid(self, start: Array, transition: Array, max_time: int, max_total: int) -> Array:
        """The log-probability of each (visit, state, total), by `rrdph_jax.core`."""
        return core.convolution(start, transition, self.log_pmf_table(max_total + 1), max_time)

    def adds_up(self) -> bool:
        """Whether a path's total has this very law, at the sum of the path's means."""
        return False

    @staticmethod
    def largest_total(time: ArrayLike) -> ArrayLike:
        """The most that so many visits can pay, for a time of at least 1."""
        return np.inf

    @classmethod
    def capped(cls, time: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """The totals, with impossible ones cut to the least such, so that none widens a grid."""
        least_impossible = np.add(cls.largest_total(time), 1)
        return np.where(reward > least_impossible, least_impossible, reward).astype(reward.dtype)

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Real[Array, "..."]:
        """The summed reward of so many visits to each state."""

        def add_visit(number: Array, totals: Array) -> Array:
            rewards = self.sample(jax.random.fold_in(key, number), visits.shape)
            return totals + jnp.where(number < visits, rewards, 0).astype(int)

        # The largest integer stands for a chain that never ends.
        endless = visits == jnp.iinfo(visits.dtype).max
        most = jnp.where(endless, 0, visits).max(initial=0)
        return jax.lax.fori_loop(0, most, add_visit, jnp.zeros_like(visits)) | (endless * visits)

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        """`sample_totals` from a NumPy generator. A law that draws in NumPy compiles nothing."""
        key = jax.random.key(rng.integers(2**63))
        return np.asarray(self.sample_totals(key, jnp.asarray(visits)))

    def expand(self, initial: Array, transition: Array, exit: Array) -> tuple[Array, Array, Array]:
        """The paper's chain on 2d states, of which the last d pay a unit."""
        raise ParameterError(
            f"{type(self).__name__} rewards have no finite phase-type form. Geometric and "
            "Bernoulli ones do; for the others use log_prob, mean, covariance or sample."
        )

    # Frailty: a random factor that a subject keeps for all its visits.

    @classmethod
    def with_frailty(cls) -> "type[RewardLaw] | None":
        """The law of subjects who differ by a frailty, if there is one."""
        return None

    def nominal_mean(self) -> Float[AnyArray, "..."]:
        """The mean reward of a visit, before any frailty multiplies it."""
        return self.mean()

    def prior_factor(self) -> AnyArray:
        """The mean of what multiplies the nominal mean, over subjects of whom nothing is known."""
        return np.ones(())

    def shared_variance(self) -> Float[AnyArray, "..."]:
        """The variance of the factor, of mean 1, that all of a subject's visits have in common."""
        return np.zeros(self.shape)

    def frailty_spread(self) -> np.ndarray:
        """At most the standard deviation of the log of a subject's frailty."""
        return np.zeros(self.shape)

    def at_frailty(self, score: np.ndarray) -> "RewardLaw":
        """The law for the subjects whose frailty has this normal score."""
        return self

    def for_subject(self, key: PRNGKeyArray) -> "RewardLaw":
        """The law of one subject's visits, once what they have in common has been drawn."""
        return self

    def draw_factors(
        self, rng: np.random.Generator, expected: np.ndarray, paid: np.ndarray
    ) -> np.ndarray:
        """Draw what multiplies the nominal mean, for subjects who have each paid so much.

        `expected` is the sum of the nominal means of the visits that paid it. The law has an entry
        for each subject, in NumPy.
        """
        return np.ones(len(paid))

    def tail_after(self, expected: np.ndarray) -> np.ndarray:
        """The index of the power tail of those factors; infinite without one."""
        return np.full(len(expected), np.inf)

    def with_factors(self, factors: np.ndarray) -> "RewardLaw":
        """The law of the visits of subjects who have these factors."""
        return self

    def learnt_factor(self, reward: AnyArray) -> AnyArray:
        """By how much the mean of later visits exceeds the nominal one, once a path has paid this.

        The law is that of the path's total.
        """
        return np.ones(())

    def after(self, expected: np.ndarray, paid: np.ndarray) -> "RewardLaw":
        """The law for subjects who have paid so much already. See `draw_factors`."""
        return self

    # Estimation.

    @classmethod
    def field_names(cls) -> tuple[str, ...]:
        """The fields, in the order in which `of` takes them."""
        return tuple(field.name for field in dataclasses.fields(cls))

    @classmethod
    def of(cls, *fields: ArrayLike) -> Self:
        """The law with these values of its fields, unchecked. They may be traced or in NumPy."""
        law = object.__new__(cls)
        vars(law).update(zip(cls.field_names(), fields, strict=True))
        return law

    @classmethod
    def check_estimable(cls) -> None:
        """Refuse a subclass that an IEM cannot fit."""
        if tuple(x.name for x in cls.estimated) != cls.field_names() or not cls.estimated:
            example = "".join(f"rr.Parameter({name!r}), " for name in cls.field_names())
            raise ParameterError(
                f"To fit {cls.__name__}, list its fields in order: estimated = ({example[:-1]}). "
                'Give link="logit" for a probability.'
            )
        if not cls.is_discrete:
            raise ParameterError(f"{cls.__name__}: a law of your own must give whole numbers.")

    @classmethod
    def at_predictors(cls, *predictors: Any) -> Self:
        """The law whose estimated parameters have these logs or logits, in NumPy."""
        pairs = zip(cls.estimated, np.broadcast_arrays(*predictors), strict=True)
        return cls.of(*(expit(x) if own.is_probability else np.exp(x) for own, x in pairs))

    @classmethod
    def log_mean(cls, *predictors: np.ndarray) -> np.ndarray:
        """The log of a visit's mean at these predictors. It carries a complex step through."""

        def at(*logs: Array) -> Array:
            sizes = (own.of_size(jnp.exp(x)) for own, x in zip(cls.estimated, logs, strict=True))
            return jnp.log(cls.of(*sizes).mean())

        points = np.broadcast_arrays(*predictors)
        value, slope = jax.jvp(at, [x.real for x in points], [x.imag for x in points])
        found = np.asarray(value) + 1j * np.asarray(slope)
        return found if np.iscomplexobj(points[0]) else found.real

    @classmethod
    def tail_index(cls, params: Mapping[str, np.ndarray]) -> float:
        """The power at which the chance of a large total falls; infinite without such a tail."""
        return np.inf


class NamedLaw(RewardLaw):
    """One of the library's own laws, which the command line and a saved file can name."""

    name: eqx.AbstractClassVar[str]

    @classmethod
    def is_altered(cls) -> bool:
        """Whether this is a user's subclass with probabilities of its own."""
        return not cls.log_pmf.__module__.startswith("rrdph_jax.")

    @classmethod
    def check_estimable(cls) -> None:
        if cls.is_altered():
            raise ParameterError(
                f"{cls.__name__} has a log_pmf of its own, and would inherit closed forms that do "
                "not hold for it. To fit it, make it a subclass of RewardLaw itself."
            )

    @classmethod
    def restored(cls, fields: Mapping[str, np.ndarray]) -> Self:
        """The law with these fields, bit for bit. Invalid values raise a ParameterError."""
        return cls(*(fields[name] for name in cls.field_names()))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(getattr(self, self.field_names()[0]))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Real[Array, "..."]:
        return self.sample_totals(key, jnp.ones(shape, int))

    @classmethod
    def _numbers(cls, given: ArrayLike) -> Array:
        """A constructor's argument, as floats with at least one axis."""
        try:
            return jnp.atleast_1d(jnp.asarray(given, float))
        except (TypeError, ValueError) as error:
            message = f"{cls.__name__} expected numbers, one for each state: {error}"
            raise ParameterError(message) from None

    def _set_fields(self, **given: ArrayLike) -> None:
        """Check the constructor's arguments, and give every state a value of each."""
        law = type(self).__name__
        arrays = [self._numbers(values) for values in given.values()]
        try:
            arrays = list(jnp.broadcast_arrays(*arrays))
        except ValueError:
            shapes = " and ".join(str(array.shape) for array in arrays)
            message = f"{law} expected one value, or one for each state: {shapes}"
            raise ParameterError(message) from None
        for name, parameter, array in zip(given, self.estimated, arrays, strict=True):
            if not is_concrete(array):
                continue
            values = np.asarray(array)
            if not np.all((values >= 0 if self.is_discrete else values > 0) & np.isfinite(values)):
                least = "of at least 0" if self.is_discrete else "above 0"
                raise ParameterError(f"{law} expected a finite {name} {least}, got {values}.")
            if parameter.is_probability and np.any(values > 1):
                raise ParameterError(f"{law} expected {name} to be at most 1, got {values}.")
        vars(self).update(zip(self.field_names(), arrays, strict=True))
