"""The forecast of a model with `rewards`: one for each, side by side."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from rrdph_jax.analysis import forecasts
from rrdph_jax.analysis.each_reward import answers, side_by_side
from rrdph_jax.analysis.fitted import FittedModel, place_of_reward
from rrdph_jax.data.messages import listing
from rrdph_jax.results.forecast import Forecast


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointForecast(Forecast):
    """`each` has the forecast of each reward, by its name."""

    each: dict[str, Forecast]

    @classmethod
    def of_each(cls, alone: Sequence[Forecast]) -> "JointForecast":
        """From forecasts that differ only in their reward."""
        each = {x.columns["reward"]: x for x in alone}
        endings = [f".{name}" for name in each]
        joined = {
            table: side_by_side(endings, (getattr(x, table) for x in alone))
            for table in ("subjects", "total", "checks")
        }
        # With no horizon, each reward's steps end where next to nothing of it is left.
        longest = max((x.steps for x in alone), key=len)
        paid = (x.steps.expected_reward.reindex(longest.index, fill_value=0.0) for x in alone)
        joined["steps"] = side_by_side(endings, (longest.assign(expected_reward=x) for x in paid))
        draws = [x.draws.add_suffix(end) for x, end in zip(alone, endings, strict=True)]
        changed = {
            "draws": pd.concat(draws, axis=1),
            "has_range": pd.concat([x.has_range for x in alone], axis=1).all(axis=1),
            "beyond_observed": max(x.beyond_observed for x in alone),
            "columns": alone[0].columns | {"reward": list(each)},
        }
        return cls(**vars(alone[0]) | joined | changed, each=each)

    def of_reward(self, reward: str | None = None) -> Forecast:
        return list(self.each.values())[place_of_reward(list(self.each), reward)]

    def __repr__(self) -> str:
        return f"<Forecast of {self.title}>"

    @property
    def _what(self) -> str:
        return listing(self.each, len(self.each))

    def outcome_range(self) -> pd.DataFrame:
        ranges = (x.outcome_range().add_suffix(f".{name}") for name, x in self.each.items())
        return pd.concat(list(ranges), axis=1)

    def shown_total(self) -> pd.DataFrame:
        return pd.concat({name: x.shown_total() for name, x in self.each.items()})

    @property
    def notes(self) -> list[str]:
        return self._of_each(lambda x: x.notes)

    @property
    def warnings(self) -> list[str]:
        return self._of_each(lambda x: x.warnings)

    def _of_each(self, texts: Callable[[Forecast], list[str]]) -> list[str]:
        """Each text once, after the names of its rewards unless it is of them all."""
        names: dict[str, list[str]] = {}
        for name, own in self.each.items():
            for text in texts(own):
                names.setdefault(text, []).append(name)
        return [
            text if len(own) == len(self.each) else f"{listing(own)}: {text}"
            for text, own in names.items()
        ]


def forecast_of(estimate: FittedModel, *args: Any, **options: Any) -> Forecast:
    """`forecasts.forecast`, for all the rewards that a model has."""
    each = answers(estimate, lambda x: Forecast.of(forecasts.forecast(x, *args, **options)))
    return JointForecast.of_each(each) if estimate.family.reward_names else each[0]
