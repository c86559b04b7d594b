"""Files and formulas to checked arrays. Nothing here imports JAX."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.data.amounts import check_real, check_whole
    from rrdph_jax.data.cells import UNREADABLE, level_key, why_unreadable
    from rrdph_jax.data.columns import (
        Column,
        Convention,
        Kind,
        find_column,
        fold,
        has_column,
        label_of,
    )
    from rrdph_jax.data.dated_tables import in_steps
    from rrdph_jax.data.dates import Calendar
    from rrdph_jax.data.example import example_file
    from rrdph_jax.data.files.tables import Table, read_rows, read_table, without_index_columns
    from rrdph_jax.data.formulas.design import Design, check_formula, formula_variables
    from rrdph_jax.data.formulas.levels import MAX_GROUPS
    from rrdph_jax.data.formulas.syntax import (
        STEP,
        Factor,
        as_written,
        parse,
        step_calls,
        with_step_for,
    )
    from rrdph_jax.data.histories import subject_labels
    from rrdph_jax.data.messages import describe_frame_rows, listing, name_subjects, show, suggest
    from rrdph_jax.data.numerals import NO_NUMBER
    from rrdph_jax.data.observations import Observations, Readings
    from rrdph_jax.data.reader import as_observations, read_observations
    from rrdph_jax.data.schemes import SCHEMES, Side, Window, read_deadlines, read_entries
    from rrdph_jax.data.usable import rows_for_model, split_rows, with_known_values
else:
    __getattr__ = loader(__name__)
