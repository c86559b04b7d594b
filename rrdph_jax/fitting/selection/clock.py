"""How long a search may take, and how long it still will."""

import dataclasses
import math
import numbers
import time

from rrdph_jax.support import ParameterError, option


class StoppedError(Exception):
    """Ends the work of a search that is out of time, or has been given up."""


@dataclasses.dataclass
class Clock:
    """Started when it is made.

    Attributes:
        max_seconds: The time allowed, if there is a limit.
        to_come: About how many candidates the later steps of the search will add.
    """

    max_seconds: float | None = None
    to_come: int = 0
    began: float = dataclasses.field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        limit = self.max_seconds
        if limit is not None and not (isinstance(limit, numbers.Real) and limit > 0):
            raise ParameterError(
                f"{option('max_seconds')}: expected a time above 0, got {limit!r}."
            )

    def share(self, n_parts: int) -> "Clock":
        """A clock for the first of so many equal parts of the time that is left."""
        return Clock(self.max_seconds and max(self._seconds_allowed() / n_parts, 1e-9))

    @property
    def is_over(self) -> bool:
        """Whether the time is used up."""
        return self._seconds_allowed() <= 0

    def check(self) -> None:
        """Raise a StoppedError if the search should end now."""
        if self.is_over:
            raise StoppedError

    def outlook(self, done: int, begun: int) -> str:
        """The search's progress in words. The time left follows from the pace so far."""
        if self.is_over:
            return "past the time limit, and finishing one fit"
        expected = begun + self.to_come
        counts = f"{done} of about {expected} candidates"
        if not done:
            return counts
        # Polishing the winner takes about as long as a candidate.
        left = (time.monotonic() - self.began) / done * (expected - done + 1)
        left = max(min(left, self._seconds_allowed()), 1)
        return f"{counts}, about {f'{left:.0f} s' if left < 100 else f'{left / 60:.0f} min'} left"

    def _seconds_allowed(self) -> float:
        return (self.max_seconds or math.inf) - (time.monotonic() - self.began)
