"""How a model estimates one parameter of a law: its scale, label, start, prior and boundary."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rrdph_jax.support import AnyArray, ParameterError

# A logit beyond this may be on its way to the boundary.
MODERATE = 4.0


class RewardScale(NamedTuple):
    """What the data show of the rewards, which sets the scale of a law's parameters.

    Attributes:
        rarest: An event whose chance is below exp(-rarest) is expected at no visit in the data.
        usual: The median reward of a visit, among the subjects who paid something.
        mean: The mean reward of a visit.
        largest: The largest total.
    """

    rarest: float
    usual: float = 1.0
    mean: float = 0.5
    largest: float = 1.0


class Limits(NamedTuple):
    """Two ranges of a predictor: its moderate values, and those that are not on the boundary."""

    moderate: tuple[float, float]
    interior: tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One field of a reward law, as an IEM estimates it: through its log or its logit.

    That number is its *predictor*. A subclass may override `start`, `centre` and `limits`.

    Args:
        name: The field. For any but the law's first, it is also the block of `params`.
        link: "log" for a positive number, or "logit" for a probability.
        scales: Whether reward effects multiply it. They always multiply the law's first parameter.
        symbol: Its name in the term `log(symbol)`, if that is not `name`.
        label: What tables call it, if that is not `name`.

    Raises:
        ParameterError: The link is neither of those.

    Example:
        >>> rr.Parameter("zero", link="logit").term
        'logit(zero)'
    """

    name: str
    link: str = "log"
    _: dataclasses.KW_ONLY
    scales: bool = False
    symbol: str = ""
    label: str = ""

    # How the predictor moves as the log of a reward effect's multiplier rises.
    sign = 1
    # Tables show the parameter to this power.
    shown_power = 1
    # How far the posterior's default prior lies from `centre`.
    prior_shift = 0.0
    # Another parameter. The limits of this one are then on the difference of their predictors.
    relative_to = ""

    def __post_init__(self) -> None:
        if self.link not in ("log", "logit"):
            raise ParameterError(f'link must be "log" or "logit"; got {self.link!r}.')

    @property
    def term(self) -> str:
        """Its label among the estimates."""
        return f"{self.link}({self.symbol or self.name})"

    @property
    def is_probability(self) -> bool:
        """Whether its predictor is a logit."""
        return self.link == "logit"

    def of_size(self, size: AnyArray) -> AnyArray:
        """The parameter, given the exponential of its predictor."""
        return size / (1 + size) if self.is_probability else size

    def shown(self, predictor: np.ndarray) -> np.ndarray:
        """The number that tables show for a predictor."""
        return expit(predictor) if self.is_probability else np.exp(self.shown_power * predictor)

    def in_words(self, shown: float) -> str:
        """What a value of `shown` means if it is as good as on the boundary, and otherwise ""."""
        if not self.is_probability or 1e-4 < shown < 1 - 1e-4:
            return ""
        return "next to never" if shown < 0.5 else "nearly always"

    def for_mean(self, mean: np.ndarray | float) -> np.ndarray:
        """For a law's first parameter: a finite predictor at which a visit pays about so much."""
        if self.is_probability:
            return logit(np.clip(mean, 1e-4, 1 - 1e-4))
        return np.log(np.maximum(mean, 1e-4))

    def centre(self, seen: RewardScale) -> float:
        """Where priors centre the predictor, if reward effects multiply it. Otherwise that is 0."""
        return float(self.for_mean(seen.mean) if self.is_probability else np.log(seen.usual))

    def start(self, mean: float, spread: float, score: float | None) -> float:
        """A starting predictor, for any parameter but the law's first.

        Args:
            mean: The mean reward of a visit in the data.
            spread: The totals' variance over their mean, given the times.
            score: A standard normal draw, or None for the one central start.
        """
        return (score or 0.0) + self.scales * float(np.log(mean))

    def limits(self, seen: RewardScale) -> Limits:
        """A size can only vanish, and a probability can also become certain."""
        top = 1.0 if self.is_probability else np.inf
        return Limits((-MODERATE, top * MODERATE), (-seen.rarest, top * seen.rarest))


class MeanCount(Parameter):
    """The mean of a count, which the data tell down to a fraction of a unit."""

    def limits(self, seen: RewardScale) -> Limits:
        usual = np.log(seen.usual)
        return Limits((usual - 2, np.inf), (min(usual, 0) - seen.rarest, np.inf))
