"""What the data allow a search to choose from: the laws, the levels and the least reward."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rrdph_jax.data import Observations
from rrdph_jax.fitting.selection.covariates import places_of
from rrdph_jax.fitting.selection.recipes import Menu
from rrdph_jax.fitting.subjects import screening_rows
from rrdph_jax.inference import IEM
from rrdph_jax.laws import law_class
from rrdph_jax.models import as_amounts, as_counts
from rrdph_jax.support import ParameterError, option

_LEVELS = (2, 3, 4, 5, 6)
# A reading at each step can tell so many apart.
_MORE_LEVELS = (8, 10, 12)
# Bernoulli rewards make a total above the time impossible. The data must show such a ceiling, by
# at least this share of the subjects reaching it after more than one visit.
_AT_THE_CEILING = 0.02
# Likewise for a floor under each visit's reward, which at least so many subjects must be on too.
_ON_THE_FLOOR, _FEWEST_ON_THE_FLOOR = 0.01, 10


def menu_for(
    rows: Observations,
    given: Observations,
    covariates: Sequence[str] | None,
    n_states: int | Iterable[int] | None,
    laws: Any,
    seed: int,
) -> tuple[Menu, Observations, Observations]:
    """For one reward: what to choose from, the rows as its laws take them, and those to screen."""
    allowed, opening = _laws(laws, rows)
    is_discrete = law_class(allowed[0]).is_discrete
    rows = as_counts(rows) if is_discrete else as_amounts(rows)
    readings = rows.stretches
    is_stepwise = rows.has_histories and np.all(np.asarray(readings.time)[readings.has_reward] == 1)
    levels, opening_levels = _levels(n_states, _LEVELS + _MORE_LEVELS * bool(is_stepwise))
    quick = screening_rows(rows, seed)
    places = places_of(covariates, rows, quick, given)
    of_rewards = rows.shows_rewards, _least_reward(readings), bool(is_stepwise)
    return Menu(places, allowed, opening, levels, opening_levels, *of_rewards), rows, quick


def _least_reward(rows: Observations) -> int:
    """What every visit seems to pay, if many subjects have paid just that."""
    seen = rows.take(rows.has_reward)
    if not len(seen) or np.asarray(seen.totals).dtype.kind == "f":
        return 0
    reward, time = np.asarray(seen.totals), np.asarray(seen.time)
    least = int((reward // time).min())
    on_the_floor = seen.weights @ (reward == least * time)
    return least if on_the_floor >= max(_ON_THE_FLOOR * seen.n_obs, _FEWEST_ON_THE_FLOOR) else 0


def _levels(
    n_states: int | Iterable[int] | None, usual: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The numbers of levels that may win, and those to start from."""
    if n_states is None:
        return usual, (3,)
    given = n_states if isinstance(n_states, Iterable) else [n_states]
    levels = tuple(sorted({IEM(count).n_states for count in given}))
    if not levels:
        raise ParameterError("n_states: expected at least one number of levels.")
    return levels, levels


def _laws(
    laws: str | Iterable[str] | None, rows: Observations
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The laws that may win, and those to start from."""
    if laws is not None:
        given = [laws] if isinstance(laws, str | numbers.Number) else laws
        names = tuple(dict.fromkeys(IEM(law=name).law for name in given))
        if len({law_class(name).is_discrete for name in names}) != 1:
            raise ParameterError(
                f"{option('laws')}: expected laws of counts, or gamma alone, since a probability "
                f"and a density do not compare; got {list(names)}."
            )
        return names, names
    if not rows.shows_rewards:
        return ("geometric",), ("geometric",)
    has_histories, rows = rows.has_histories, rows.stretches
    reward, time = np.asarray(rows.totals), np.asarray(rows.time)
    if np.any(reward % 1):
        return ("gamma",), ("gamma",)
    at_ceiling = np.average(
        (reward == time) & ((time > 1) | has_histories), weights=rows.weights * rows.has_reward
    )
    has_ceiling = np.all(reward <= time) and at_ceiling >= _AT_THE_CEILING
    opening = ("negative_binomial", "bernoulli") if has_ceiling else ("negative_binomial",)
    return (*opening, "poisson", "geometric"), opening
