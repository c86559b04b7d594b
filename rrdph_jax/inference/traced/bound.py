"""An IEM as pure functions of its parameters and outcomes, for use inside a JAX program."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from rrdph_jax import core
from rrdph_jax.data import Observations
from rrdph_jax.distributions import Bounds, CheckedRows
from rrdph_jax.fast import (
    FALLBACK,
    IN_TURN,
    NO_TOTAL,
    Batching,
    Differentiable,
    Limits,
    Plan,
    Rows,
    Schedule,
    SharedGrids,
    bounded_plan,
    in_callers_shards,
    plan_joint,
)
from rrdph_jax.inference.likelihood import (
    Planned,
    Problem,
    differenced_information,
    information_along,
    require_float64,
)
from rrdph_jax.inference.optimisers import TOL, Method, Options, Settings, Status
from rrdph_jax.inference.uncertainty import traced_std_errors
from rrdph_jax.laws import Recursion
from rrdph_jax.models import (
    IEMFamily,
    IEMLink,
    Offsets,
    Params,
    Theta,
    check_named_rewards,
    checked_offsets,
    with_named_rewards,
)
from rrdph_jax.support import LARGE, AnyArray, DataError, Public, is_concrete, program, real_array

# A fit or its standard errors take up to so many times the estimate for a gradient's memory.
_STUDY_MEMORY = 3.0
# Under `vmap`, about so many rewards are drawn at a time.
_DRAWS_AT_ONCE = 2**22


class Outcomes(NamedTuple):
    """What was seen of each subject, as arrays with an entry for each row of a `BoundIEM`.

    Attributes:
        time: The number of visits.
        reward: The total so far. NaN if it is unknown, and the row then counts by its time alone.
            Under `bind(..., readings=1)` it has a column for what each step paid.
            For a model with `rewards`, it is a dict of such arrays by their names.
        event: True where the subject ended, and false where it is censored.

    Example:
        >>> outcomes = rr.Outcomes(np.array([3, 8]), np.array([40, 95]), np.array([True, False]))
        >>> jax.tree.map(lambda x: int(x[0]), outcomes)
        Outcomes(time=3, reward=40, event=1)
    """

    time: Any
    reward: Any
    event: Any


class Optimum(NamedTuple):
    """Where one run of an optimiser stopped. Trust `params` only if it has `converged`."""

    params: dict[str, Array]
    log_likelihood: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    n_iter: Int[Array, "*batch"]


class Posed(NamedTuple):
    """Outcomes as a problem.

    Attributes:
        problem: Of the rows that need a recursion.
        place: Each row's place in each of its terms.
        others: The log-probabilities of the other rows, and 0 for those.
    """

    problem: Problem
    place: Int[AnyArray, " rows"]
    others: Float[Array, " rows"]


class BoundIEM(eqx.Module, Public):
    """An IEM that knows its rows' covariates, as `IEM.bind` gives it. Its methods are pure.

    Each works under `jit`, `vmap`, `grad` and `shard_map`, and so does this module as an argument.
    Derivatives are those in the parameters and the offsets: outcomes count as constants.

    `offsets` maps "inertia", "escalation" or "reward_effects" to a number for each row, which is
    added to that linear predictor. Under `readings=1` there may be one for each row and step.

    Example:
        >>> bound = model.bind(table[["x"]], max_time=16)
        >>> outcomes = bound.sample(jax.random.key(0), truth)
        >>> outcomes.time.shape, int(outcomes.time.max()) <= 16
        ((400,), True)
    """

    _public: ClassVar[str] = """
        terms n_rows max_time sample outcomes log_prob em_step fit std_errors
    """

    link: IEMLink
    shared: SharedGrids
    basis: Float[AnyArray, "*batch p r"]
    family: IEMFamily = eqx.field(static=True)
    limits: Limits = eqx.field(static=True)
    schedule: Schedule = eqx.field(static=True)
    # For each reward, the largest total that its law may have paid.
    largest: tuple[int, ...] = eqx.field(static=True)

    def __hash__(self) -> int:
        # jax.jit(bound.log_prob) hashes the module, and Equinox's own hash fails on arrays.
        return id(self)

    def __repr__(self) -> str:
        return f"<BoundIEM of {self.n_rows:,} rows and times to {self.max_time:,}: {self.terms}>"

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """The names of each block's parameters."""
        return self.family.terms

    @property
    def n_rows(self) -> int:
        """The number of subjects."""
        return self.shared.chain.shape[-1]

    @property
    def max_time(self) -> int:
        """The longest time that a subject is watched."""
        return self.limits.time

    def sample(self, key: PRNGKeyArray, params: Params, offsets: Offsets | None = None) -> Outcomes:
        """Draw each row's outcome. A life past `max_time` is censored there, with its total.

        Under `readings=1`, the rewards after a row's time are 0.
        """
        theta, offsets = self._theta(params), self._offsets(offsets)
        return self._named(in_callers_shards(_sample, self, key, theta, offsets))

    def outcomes(self, data: Observations) -> Outcomes:
        """The outcomes of rows from `read_observations`, with NaN where a reward is unknown."""
        if data.time is None or len(data) != self.n_rows:
            raise DataError(f"Expected {self.n_rows:,} subjects with times, got {data!r}.")
        if (data.weights != 1).any() or data.sides.any() or data.window.binds.any():
            raise DataError(
                "Outcomes have no weights, exits, entries or deadlines. Use Likelihood."
            )
        if names := self.family.reward_names:
            check_named_rewards(names, data)
        paid = self._paid(with_named_rewards(self.family, data))
        return self._named(Outcomes(data.time, list(np.moveaxis(paid, -1, 0)), data.event))

    def _paid(self, data: Observations) -> np.ndarray:
        if data.has_histories:
            raise DataError("These rows have several readings a subject, so bind with readings=1.")
        return data.paid

    def log_prob(
        self, params: Params, outcomes: Outcomes, offsets: Offsets | None = None
    ) -> Float[Array, " rows"]:
        """Each row's log-probability: -inf if it is impossible, and NaN if it is past a bound.

        A censored row of time 0 and total 0 gets 0, so it can fill up a short batch.
        """
        theta, offsets = self._theta(params), self._offsets(offsets)
        return in_callers_shards(_log_prob, self, theta, self._checked(outcomes), offsets)

    def em_step(self, params: Params, outcomes: Outcomes) -> dict[str, Array]:
        """The parameters after one plain step of EM."""
        options = Options("em", accelerate=False, max_iter=1, tol=0)
        return self._run(params, outcomes, options.optimiser, options.polishing).params

    def fit(
        self,
        init: Params,
        outcomes: Outcomes,
        method: str = "mle",
        max_iter: ArrayLike | None = None,
        tol: ArrayLike = TOL,
    ) -> Optimum:
        """One run of L-BFGS ("mle") or of EM ("em"). `vmap` it over `init` for many starts.

        It gives `params`, `log_likelihood`, `converged` and `n_iter`. `max_iter` and `tol` are
        those of `rrdph_jax.fit`. If the likelihood is not finite at the start, as when a row is
        impossible or past a bound, the parameters are NaN.
        """
        given: dict[str, Any] = {"max_iter": max_iter, "tol": tol}
        traced = {name: x for name, x in given.items() if not is_concrete(x)}
        known = {name: np.asarray(x).item() for name, x in given.items() if name not in traced}
        options = Options(method, **known)
        return self._run(init, outcomes, options.optimiser, options.from_init._replace(**traced))

    def std_errors(self, params: Params, outcomes: Outcomes) -> dict[str, Array]:
        """Standard errors from the Hessian, shaped like `params`; NaN where it is singular."""
        self.family.refuse_groups("A traced fit", "Use fit or fit_many.")
        found = in_callers_shards(_std_errors, self, self._theta(params), self._checked(outcomes))
        return self.family.unflatten(found)

    def _run(self, init: Params, outcomes: Outcomes, method: Method, settings: Settings) -> Optimum:
        self.family.refuse_groups("A traced fit", "Use fit or fit_many.")
        arguments = self, self._theta(init), self._checked(outcomes), settings
        theta, *rest = in_callers_shards(functools.partial(_optimum, method), *arguments)
        return Optimum(self.family.unflatten(theta), *rest)

    def _draw(self, key: PRNGKeyArray, theta: Array, offsets: Offsets) -> Outcomes:
        return draw_outcomes(key, *self.with_offsets(offsets), theta, self.max_time)

    def _by_step(self) -> Int[AnyArray, "rows steps"]:
        """Each row's chain at each step, or in one column if it never changes."""
        n_steps = self.max_time if self.link.layout.by_age else 1
        return self.shared.chain[:, None] + np.arange(n_steps)

    def with_offsets(self, offsets: Offsets) -> tuple[IEMLink, AnyArray]:
        """The link with these offsets in it, and `_by_step` for that link."""
        if not offsets:
            return self.link, self._by_step()
        given = (x.reshape(self.n_rows, -1) for x in offsets.values())
        chain, *columns = jnp.broadcast_arrays(self._by_step(), *given)
        flat = {block: x.ravel() for block, x in zip(offsets, columns, strict=True)}
        link = self.link.for_rows(chain.ravel(), flat).with_offsets(flat)
        return link, np.arange(chain.size).reshape(chain.shape)

    def _theta(self, params: Params) -> Theta:
        require_float64()
        return self.family.flatten(params)

    def _offsets(self, offsets: Offsets | None) -> dict[str, AnyArray]:
        return checked_offsets(self.family, offsets, self.n_rows)

    def _shape_of(self, outcome: str) -> tuple[int, ...]:
        return (self.n_rows,)

    def _named(self, outcomes: Outcomes) -> Outcomes:
        """From a list of rewards to the form that users have."""
        names, totals = self.family.reward_names, outcomes.reward
        return outcomes._replace(
            reward=dict(zip(names, totals, strict=True)) if names else totals[0]
        )

    def _checked(self, outcomes: Outcomes) -> Outcomes:
        """A user's outcomes as arrays, with a list of rewards."""
        if not isinstance(outcomes, tuple) or len(outcomes) != len(Outcomes._fields):
            got = type(outcomes).__name__
            raise DataError(f"outcomes: expected Outcomes(time, reward, event), got {got}.")
        (time, reward, event), names = outcomes, self.family.reward_names
        if names and not (isinstance(reward, Mapping) and set(reward) == set(names)):
            raise DataError(f"outcomes.reward: expected a dict with the keys {', '.join(names)}.")
        time = self._array("time", time)
        totals = [self._array("reward", x) for x in [reward[x] for x in names] or [reward]]
        return Outcomes(time, totals, self._array("event", event))

    def _array(self, name: str, given: Any) -> Array:
        shape = real_array(given, name).shape
        if shape != self._shape_of(name) and (name, shape) != ("event", ()):
            raise DataError(
                f"outcomes.{name}: expected shape {self._shape_of(name)}, an entry for each "
                f"row that the model was bound to, got {shape}. For several data sets, use "
                "jax.vmap. A reward for each step goes with bind(..., readings=1)."
            )
        return jnp.asarray(given)

    def _problem(self, outcomes: Outcomes, offsets: Offsets, share: bool = False) -> Posed:
        """With `share`, rows may share a contour, and then have only a summed gradient."""
        link, shared, layout = self.link, self.shared, self.link.layout
        if offsets := while_alive(offsets, outcomes.time):
            link, by_step = self.with_offsets(offsets)
            shared = SharedGrids.of(np.asarray(by_step)[:, 0])

        time, totals, event = outcomes
        each = []
        for part, reward, largest in zip(layout.parts, totals, self.largest, strict=True):
            # An unknown total is replaced by one that is possible.
            stand_in = (time > 0) & (not part.law.is_discrete)
            drawn = jnp.where(jnp.isnan(reward), stand_in, reward - part.least * time)
            bounds = Bounds(self.max_time, largest if part.law.is_discrete else None)
            each.append(CheckedRows.of(part.law, (shared.chain, time, drawn, event), bounds))
        wanted, at_zero, unknown = (jnp.stack(x) for x in zip(*(x[1:] for x in each), strict=True))
        wanted, rows = wanted.all(0), each[0].rows
        others = jnp.where(wanted | (at_zero.all(0) & ~rows.event), 0.0, -jnp.inf)

        place: AnyArray = jnp.arange(self.n_rows)
        plans: list[Plan] = []
        if layout.others or layout.by_age:
            pairs = zip(totals, each, strict=True)
            paid = [jnp.where(jnp.isnan(y) | ~wanted, NO_TOTAL, x.rows.reward) for y, x in pairs]
            rows = Rows.of(rows.chain, rows.time * wanted, paid, rows.event)
        if layout.recursion is Recursion.JOINT or layout.by_age:
            plan, place = plan_joint(
                layout, self.schedule, rows, shared, self.max_time, self.largest
            )
            plans = [plan]
        elif layout.others:
            plans = [bounded_plan(layout, rows, shared, self.schedule, self.limits)]
        else:
            # Whole numbers cannot be NaN, so for them the plan of times alone is not compiled.
            for silent in (False, True)[: 1 + (totals[0].dtype.kind == "f")]:
                own = wanted & (jnp.isnan(totals[0]) == silent)
                some = rows._replace(time=rows.time * own, reward=rows.reward * own)
                how = self.schedule, self.limits, silent, share
                plans.append(bounded_plan(layout, some, shared, *how))
        return self._posed(link, plans, place, jnp.where(unknown.any(0), jnp.nan, others))

    def _posed(self, link: IEMLink, plans: Sequence[Plan], place: AnyArray, others: Array) -> Posed:
        terms = tuple(Planned(1.0 * (plan.rows.time > 0), plan) for plan in plans)
        n_obs = sum(term.weights.sum() for term in terms)
        terms = jax.tree.map(lambda x: x[None], terms)
        problem = Problem(link, terms, self.basis, n_obs, None, self.schedule, None, False)
        return Posed(problem, place, others)


@program("horizon")
def draw_outcomes(
    key: PRNGKeyArray, link: IEMLink, by_step: Int[Array, "rows steps"], theta: Array, horizon: int
) -> Outcomes:
    """Each row's outcome, with a list of rewards. It keeps the chain of its last step."""
    every, d = chains_at(link, theta), link.layout.n_states
    chains, earlier = every.take(by_step[:, -1]), jnp.zeros((), int)
    path_key, *reward_keys = jax.random.split(key, 1 + len(link.rewards))
    if n_early := by_step.shape[1] - 1:
        early_key, path_key = jax.random.split(path_key)
        levels, after = draw_levels(early_key, every, by_step[:, :-1])
        earlier = jax.nn.one_hot(levels, d, dtype=int).sum(1)
        chains = chains._replace(initial=jax.nn.one_hot(after, d))
    keys, left = jax.random.split(path_key, len(by_step)), horizon - n_early
    visits, ended = jax.vmap(lambda key, own: core.sample_life(key, own, (), left))(keys, chains)
    visits += earlier
    time = visits.sum(1)
    each = zip(link.layout.parts, chains.laws, reward_keys, strict=True)
    paid = [part.least * time + law.sample_totals(own, visits).sum(1) for part, law, own in each]
    return Outcomes(time, paid, ended)


def chains_at(link: IEMLink, theta: Array) -> core.Chain:
    """The link's chains along a first axis, as constants."""
    table = jax.lax.stop_gradient(link.chains(link.probabilities(theta)).table)
    return jax.vmap(link.layout.unpack)(table)


def draw_levels(key: PRNGKeyArray, chains: core.Chain, by_step: AnyArray) -> tuple[Array, Array]:
    """Each row's level at each of its steps, and after the last. The level d is the end."""
    moves = jnp.concatenate([chains.transition, chains.exit[..., None]], axis=2).cumsum(2)
    (n_rows, n_steps), d = by_step.shape, chains.exit.shape[1]
    uniform = jax.random.uniform(key, (n_steps + 1, n_rows, 1))

    def visit(level: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        own, draw = step
        return jnp.where(level < d, core.choose(moves[own, level.clip(max=d - 1)], draw), d), level

    first = jnp.asarray(core.choose(chains.initial[by_step[:, 0]].cumsum(1), uniform[0]))
    after, levels = jax.lax.scan(visit, first, (jnp.transpose(by_step), uniform[1:]))
    return levels.T, after


def while_alive(offsets: Offsets, time: Array) -> Offsets:
    """The offsets with 0 after each row's time, where a NaN would still reach the gradient."""

    def own(x: Array) -> Array:
        steps = x.reshape(len(time), -1)
        return jnp.where(jnp.arange(steps.shape[1]) < time[:, None], steps, 0).reshape(x.shape)

    return {block: own(jnp.asarray(x)) for block, x in offsets.items()}


@program()
def _sample(bound: BoundIEM, key: PRNGKeyArray, theta: Array, offsets: Offsets) -> Outcomes:
    n_draws = math.prod(bound._shape_of("reward")) * bound.link.layout.n_states
    draw = Batching(max(_DRAWS_AT_ONCE // n_draws, 1))(type(bound)._draw)
    return draw(bound, key, *jax.lax.stop_gradient((theta, offsets)))


@program(store=LARGE)
def _log_prob(bound: BoundIEM, theta: Array, outcomes: Outcomes, offsets: Offsets) -> Array:
    problem, place, others = bound._problem(outcomes, offsets)
    found = problem.log_probs(problem.link.probabilities(theta)).reshape(len(problem.terms), -1)
    counted = jnp.concatenate([term.weights for term in problem.terms]) > 0
    return others + jnp.where(counted, found, 0.0).sum(0)[place]


@program("method", store=LARGE)
def _optimum(
    method: Method, bound: BoundIEM, init: Array, outcomes: Outcomes, settings: Settings
) -> tuple[Array, ...]:
    def run(problem: Problem, init: Array, settings: Settings) -> Array:
        last = method.run(problem, init, settings)
        return jnp.hstack([last.theta, last.value, last.status, last.n_iter])

    others = bound._problem(outcomes, {}).others.sum()
    # An optimiser would take every step that it is allowed, on rows that give no answer.
    settings = settings._replace(max_iter=settings.max_iter * (others == 0))
    found = _in_chunks(run, bound, outcomes, init, settings)
    value, status, n_iter = found[-3:]
    is_sound = (others == 0) & (status != Status.NOT_FINITE)
    theta = jnp.where(is_sound, found[:-3], jnp.nan)
    return theta, value + others, is_sound & (status == Status.CONVERGED), n_iter.astype(int)


@program(store=LARGE)
def _std_errors(bound: BoundIEM, theta: Array, outcomes: Outcomes) -> Array:
    def errors(problem: Problem, theta: Array) -> Array:
        # Steady totals make a summed law too stiff for differences. Its program is small, though.
        if problem.link.uncounted:
            found = information_along(jnp.arange(problem.basis.shape[1]), problem, theta, FALLBACK)
        else:
            found = differenced_information(problem, theta)
        return traced_std_errors(found, problem.basis)

    is_sound = bound._problem(outcomes, {}).others.sum() == 0
    return jnp.where(is_sound, _in_chunks(errors, bound, outcomes, theta), jnp.nan)


def _in_chunks(
    function: Callable[..., Array], bound: BoundIEM, outcomes: Outcomes, theta: Array, *rest: Any
) -> Array:
    """function(problem, theta, *rest), made fit for `grad`, and for a `vmap` of any length.

    The replicates go side by side, as many as there is room for, and so a Hessian's columns do not.
    """

    def pose(bound: BoundIEM, outcomes: Outcomes) -> Problem:
        return bound._problem(outcomes, {}, share=True).problem

    def value(theta: Array, constants: tuple[Any, ...]) -> Array:
        return function(pose(*constants[:2]), theta, *constants[2:])

    batching = jax.eval_shape(pose, bound, outcomes).batching().of_larger(_STUDY_MEMORY)
    differentiable = Differentiable.in_forward_mode(
        value, lambda slope, tangent, _: slope @ tangent, batching, IN_TURN
    )
    return differentiable(theta, (bound, outcomes, *rest))
