"""The hidden path, given totals or readings."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.analysis.paths import hidden_path
    from rrdph_jax.analysis.paths.by_inversion import euler_weights, given_times
    from rrdph_jax.analysis.paths.from_readings import Passes
    from rrdph_jax.analysis.paths.from_totals import OnLadder, Tail
    from rrdph_jax.analysis.paths.last_state import Chance, so_far_of
else:
    __getattr__ = loader(__name__)
