"""Subjects with several readings, and totals of several rewards."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.fast.histories.chunks import Chunk, Pay, Sizes, Stretches
    from rrdph_jax.fast.histories.costs import BYTES_A_CELL, check_pass, kept_cells
    from rrdph_jax.fast.histories.forward_pass import HistoryPlan
    from rrdph_jax.fast.histories.planning import checked_plan, lanes_at_once
else:
    __getattr__ = loader(__name__)
