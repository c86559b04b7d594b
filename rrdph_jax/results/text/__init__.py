"""Estimates as tables and printouts."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.results.text import coefficients, level_tables, printouts, tables
    from rrdph_jax.results.text.printouts import WIDTH, as_html, estimation_facts
    from rrdph_jax.results.text.tables import title
    from rrdph_jax.results.text.wording import (
        age_of,
        amount,
        counted,
        outcome_name,
        percent,
        rounded,
        shown_parameter,
        shown_term,
        span,
        state_word,
        time_ahead,
        time_axis,
        written,
    )
else:
    __getattr__ = loader(__name__)
