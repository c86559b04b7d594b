"""The options of a fit, checked once for every function that fits."""

import dataclasses
import numbers

from rrdph_jax.fast import FALLBACK, Fallback, check_engine
from rrdph_jax.inference.likelihood import Placement, require_float64
from rrdph_jax.inference.optimisers.em import EM
from rrdph_jax.inference.optimisers.lbfgs import LBFGS
from rrdph_jax.inference.optimisers.run import Method, Settings
from rrdph_jax.support import ParameterError, checked_count

METHODS = ("auto", "em", "mle")
TOL = 1e-8


@dataclasses.dataclass(frozen=True)
class Options:
    """See `fit` for their meaning.

    `varies` says whether the best optimum is varied. By default it is, after several starts.
    With `hurries`, even the first round of starts takes near-Newton steps.
    """

    method: str = "auto"
    starts: int | None = None
    accelerate: bool = True
    max_iter: int | None = None
    tol: float = TOL
    seed: int = 0
    engine: str = "auto"
    placement: Placement = dataclasses.field(default_factory=Placement.of)
    varies: bool | None = None
    hurries: bool = False

    def __post_init__(self) -> None:
        require_float64()
        if self.method not in METHODS:
            hint = " For a posterior, call sample_posterior." if self.method == "bayes" else ""
            raise ParameterError(f"method must be auto, em or mle; got {self.method!r}.{hint}")
        for name, least in (("starts", 1), ("max_iter", 0), ("seed", 0)):
            if getattr(self, name) is not None or name == "seed":
                checked_count(getattr(self, name), name, least=least)
        if not isinstance(self.tol, numbers.Real) or not self.tol >= 0:
            raise ParameterError(f"tol: expected a number that is not negative, got {self.tol!r}")
        check_engine(self.engine)

    @property
    def optimiser(self) -> Method:
        """L-BFGS needs the fewest passes over the data, so it is what "auto" means."""
        return EM if self.method == "em" else LBFGS

    @property
    def polishing(self) -> Settings:
        """The settings of the run whose result is reported."""
        usual = 10_000 if self.method == "em" else 2_000
        limit = usual if self.max_iter is None else int(self.max_iter)
        return Settings(float(self.tol), limit, bool(self.accelerate), FALLBACK)

    @property
    def from_init(self) -> Settings:
        """Those settings, for a start that the user has given."""
        return self.polishing._replace(warm=True)

    @property
    def screening(self) -> Settings:
        """Settings that suffice to tell optima apart. No number that they give is final."""
        tol, limit, accelerate, *_ = self.polishing
        limit = min(limit, 150 if accelerate or self.method != "em" else 1000)
        return Settings(max(tol, 5e-3), limit, accelerate, Fallback(0.1, 2e7), patience=6)
