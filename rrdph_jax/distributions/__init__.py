"""DPH, MDPH and RRDPH distributions."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.distributions.checks import check_probabilities
    from rrdph_jax.distributions.dph import DPH
    from rrdph_jax.distributions.joint import Bounds, CheckedRows
    from rrdph_jax.distributions.lattice import lattice_cells, lattice_log_prob
    from rrdph_jax.distributions.mdph import MDPH
    from rrdph_jax.distributions.moves import Moves, Stays
    from rrdph_jax.distributions.rrdph import RRDPH, with_law
    from rrdph_jax.distributions.sampling import Subjects, draw_visits, draw_within, key_from_seed
else:
    __getattr__ = loader(__name__)
