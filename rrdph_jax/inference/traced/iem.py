"""`IEM`: a model as users state it, with `bind`, which gives it as pure functions."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data import Observations
from rrdph_jax.fast import (
    MAX_REWARD,
    Limits,
    Schedule,
    SharedGrids,
    check_bounds,
    check_joint,
    check_limits,
    choose_schedule,
    default_device,
)
from rrdph_jax.inference.likelihood import require_float64
from rrdph_jax.inference.traced.bound import BoundIEM
from rrdph_jax.inference.traced.bound_histories import BoundHistories
from rrdph_jax.laws import Recursion
from rrdph_jax.models import (
    Ages,
    IEMFamily,
    IEMLink,
    Specification,
    check_constant_effects,
    check_takes_totals,
    covariate_table,
    family_for,
)
from rrdph_jax.support import ParameterError, checked_count


@dataclasses.dataclass(frozen=True, repr=False)
class IEM(Specification):
    """A chain of severity levels that ends on leaving either end.

    Args:
        n_states: The number of levels.
        inertia: A formula for the logit of the probability of staying at a level. In this and
            in the next, `step()` is the number of the visit after which the move is made.
        escalation: A formula for the logit of the probability that a move goes up.
        reward_model: How the reward depends on the level j: "free", "linear" (b0 + b1 j),
            "constant", or "additive" (means on a straight line). By default "additive" for
            Poisson, negative binomial and gamma rewards, and "free" for the others.
        law: "geometric", "bernoulli", "poisson", "negative_binomial", "gamma",
            "zero_inflated_poisson", or your own subclass of `RewardLaw`.
        reward_effects: A formula for the log of a factor on every level's mean reward.
        frailty: Whether each subject has a random factor of its own on its rewards.
        initial: Where subjects start: at the "first" level, or "free" to estimate the shares.
        move_model: How the moves' logits depend on the level: "constant", "linear" or "free".
        rungs: For additive means, how many equal steps each level's mean lies from the bottom's.
            By default (0, 1, 2, ...). With (0, 0, 0, 1) only the top level differs.
        least_reward: What every visit pays for certain, beside a Poisson or negative binomial draw.
            It counts units of the data's `reward_unit`: 3 with a unit of 5 is a reward of 15.
        rewards: For several rewards, a `Reward` for each by the name of its column. They take the
            place of `law`, `reward_model`, `reward_effects`, `frailty` and `least_reward`.

    Raises:
        ParameterError: An option is not valid, or two do not go together.
        LimitError: There are too many levels, or `least_reward` is past the limit.
        FormulaError: A formula is malformed or not allowed.

    Example:
        >>> IEM(3, inertia="1 + plan", escalation="scale(age) + plan").variables
        ('plan', 'age')
        >>> IEM(4, law="negative_binomial", reward_effects="log(fee)", frailty=True).reward_model
        'additive'
    """

    def bind(
        self,
        covariates: Any,
        max_time: int,
        max_reward: int | Mapping[str, int] | None = None,
        *,
        schedule: str = "auto",
        readings: int | None = None,
    ) -> BoundIEM:
        """The model as pure functions, for these rows. This trains the formulas, on the host.

        Args:
            covariates: A table, or a number of rows.
            max_time: The longest time that a row may have. Without data, `step()` stops there too.
            max_reward: The largest total. Only laws that take the convolution need it, and the
                others take totals of any size, with it or without. With several rewards it may be
                a dict, and each that adds an axis to the grid needs it.
            schedule: See `Likelihood`.
            readings: 1 for a reward at each step, of any size under any law. `covariates` may then
                be `Observations` with readings, whose covariates change.

        Raises:
            ParameterError: The law needs `max_reward`.
            DataError: A covariate is missing.
            LimitError: The grid for these bounds would be too large.
        """
        require_float64()
        model = self.for_rows(covariates)
        layout = model.layout
        max_time = checked_count(max_time, "max_time", least=1)
        chosen = choose_schedule(schedule, default_device())
        if readings is not None:
            if checked_count(readings, "readings", least=1) != 1:
                raise ParameterError(
                    "readings: a bound model takes a reading at each step, so pass 1 or None. For "
                    "other gaps, use Likelihood on a table of readings."
                )
            return _bind_histories(model, covariates, max_time, chosen)
        if isinstance(covariates, Observations) and covariates.has_histories:
            raise ParameterError("These rows have several readings a subject, so pass readings=1.")
        check_takes_totals(layout, "a bound model of totals")
        largest = _largest(self, max_time, max_reward)
        limits = Limits(max_time, max(largest))

        frame = covariate_table(covariates, self.variables)
        family = family_for(self, covariates, frame, max_time)
        link, chain, basis = _linked(family, frame, None, max_time)
        shared = SharedGrids.of(chain[:, 0])
        if layout.recursion is Recursion.JOINT or layout.by_age:
            check_joint(layout, chosen, shared, max_time, largest)
        else:
            check_bounds(layout, shared, chosen, limits)
        return BoundIEM(link, shared, basis, family, limits, chosen, largest)


def _largest(model: IEM, max_time: int, max_reward: Any) -> tuple[int, ...]:
    """For each reward, the largest total that a row may have."""
    layout, names = model.layout, model.reward_names or ("",)
    given = max_reward if isinstance(max_reward, Mapping) else dict.fromkeys(names, max_reward)
    if strays := set(given) - set(names):
        raise ParameterError(f"max_reward: the model has no reward {strays.pop()!r}.")
    found = []
    for k, (name, part) in enumerate(zip(names, model.parts.values(), strict=True)):
        most = int(min(part.layout.law.largest_total(max_time), MAX_REWARD))  # type: ignore[type-var, arg-type]
        has_columns = k in layout.axes and layout.recursion is not Recursion.GRID
        if has_columns and given.get(name) is not None:
            most = min(checked_count(given[name], "max_reward"), most)
        elif has_columns and (most == MAX_REWARD or not layout.others):
            raise ParameterError(
                f"With {part.reward_model} {part.law_name} rewards the grid has a column for "
                "each total, so pass max_reward, the largest that a row may have."
            )
        found.append(most)
    return tuple(found)


def _bind_histories(model: IEM, covariates: Any, max_time: int, schedule: Schedule) -> BoundIEM:
    check_limits(model.layout, 0, max_time, 0)
    frame, rows = covariate_table(covariates, model.variables), None
    family = family_for(model, covariates, frame, max_time)
    if isinstance(covariates, Observations) and covariates.has_histories:
        frame, rows = covariates.stretches.covariates, covariates
        check_constant_effects(family, rows)
    link, by_step, basis = _linked(family, frame, rows, max_time)
    shared, limits = SharedGrids.of(by_step[:, 0]), Limits(max_time, MAX_REWARD)
    largest = (MAX_REWARD,) * len(model.parts)
    return BoundHistories(link, shared, basis, family, limits, schedule, largest, by_step)


def _linked(
    family: IEMFamily, frame: pd.DataFrame, rows: Observations | None, max_time: int
) -> tuple[IEMLink, np.ndarray, np.ndarray]:
    """The link, each subject's chain at each step, and the basis. `frame` has any rows' stretches.

    The chains are one column if they never change.
    """
    held = family.held(None)
    ages = Ages.from_start(len(frame), 1, max_time) if rows is None else Ages.of(rows, max_time)
    link, chain = family.joint_link([frame], held, ages, share=False)
    by_step = chain[:, None]
    if rows is not None:
        within = np.flatnonzero(ages.begin < max_time)
        # Each stretch lasts until the next begins, and so the last is carried on.
        stretch = np.zeros((len(rows), max_time), int)
        stretch[rows.runs.owner[within], ages.begin[within]] = within
        by_step = chain[np.maximum.accumulate(stretch, axis=1)]
    if link.lives is not None:
        chain = by_step = np.asarray(link.lives.first)[by_step] + np.arange(max_time)
    shares = np.bincount(chain.ravel(), minlength=link.n_chains) / chain.size
    return link, by_step, link.basis(lambda _: shares, np.isnan(held))
