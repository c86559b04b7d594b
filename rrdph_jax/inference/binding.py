"""`IEM.bind`: train the formulas, check the bounds, and give the model as pure functions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.arguments import checked_count
from rrdph_jax.data.observations import Observations
from rrdph_jax.errors import ParameterError
from rrdph_jax.fast.bounded import Limits, SharedGrids
from rrdph_jax.fast.bounded_histories import check_joint
from rrdph_jax.fast.limits import MAX_REWARD, check_limits
from rrdph_jax.fast.planner import check_bounds
from rrdph_jax.fast.schedules import Schedule, choose_schedule, default_device
from rrdph_jax.inference.bound import BoundIEM
from rrdph_jax.inference.bound_histories import BoundHistories
from rrdph_jax.inference.planning import require_float64
from rrdph_jax.laws.base import Recursion
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.simulate import covariate_table
from rrdph_jax.models.totals import check_constant_effects


def bind(
    model: IEM,
    covariates: Any,
    max_time: int,
    max_reward: int | Mapping[str, int] | None,
    schedule: str,
    readings: int | None,
) -> BoundIEM:
    """See `IEM.bind`."""
    require_float64()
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
    largest = _largest(model, max_time, max_reward)
    limits = Limits(max_time, max(largest))

    frame = covariate_table(covariates, model.variables)
    family = IEMFamily.train(model, frame)
    link, chain, basis = _linked(family, frame)
    shared = SharedGrids.of(chain)
    if layout.recursion is Recursion.JOINT:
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
    if isinstance(covariates, Observations) and covariates.has_histories:
        frame, rows = covariates.stretches.covariates, covariates
    family = IEMFamily.train(model, frame)
    link, chain, basis = _linked(family, frame)
    by_step = chain[:, None]
    if rows is not None:
        check_constant_effects(family, rows)
        begins = rows.runs.before(np.asarray(rows.stretches.time))
        within = np.flatnonzero(begins < max_time)
        # Each stretch lasts until the next begins, and so the last is carried on.
        stretch = np.zeros((len(rows), max_time), int)
        stretch[rows.runs.owner[within], begins[within]] = within
        by_step = chain[np.maximum.accumulate(stretch, axis=1)]
    shared, limits = SharedGrids.of(by_step[:, 0]), Limits(max_time, MAX_REWARD)
    largest = (MAX_REWARD,) * len(model.parts)
    return BoundHistories(link, shared, basis, family, limits, schedule, largest, by_step)


def _linked(family: IEMFamily, frame: pd.DataFrame) -> tuple[IEMLink, np.ndarray, np.ndarray]:
    """The link, each row's chain, and the basis."""
    held = family.held(None)
    link, chain = family.link(frame, held)
    return link, chain, link.basis(np.bincount(chain) / len(chain), np.isnan(held))
