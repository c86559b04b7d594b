"""What every layer needs: errors, warnings, checks of arguments, arrays and compiled programs."""

from typing import TYPE_CHECKING

from rrdph_jax.support.doors import loader, names_in

if TYPE_CHECKING:
    from rrdph_jax.support.arguments import checked_count, is_concrete, real_array
    from rrdph_jax.support.arrays import (
        AnyArray,
        first_of_each,
        label,
        namespace,
        next_multiple,
        pad,
        round_finely,
        round_up,
        scaled,
        split_by,
        stack,
    )
    from rrdph_jax.support.atomic import is_stream, named_descriptor, write_atomically
    from rrdph_jax.support.errors import (
        DataError,
        DataWarning,
        FitWarning,
        FormulaError,
        LimitError,
        ParameterError,
        RRDPHError,
        StorageError,
        ignoring,
    )
    from rrdph_jax.support.options import (
        declining,
        flag,
        option,
        reading_option,
        setting,
        spelled_as_flags,
    )
    from rrdph_jax.support.programs import (
        LARGE,
        in_float64,
        own_settings,
        program,
        refuse_forked_worker,
    )
    from rrdph_jax.support.progress import COMPILING, Progress, Say, showing_progress
    from rrdph_jax.support.public import Public
    from rrdph_jax.support.runs import Runs
    from rrdph_jax.support.warning import quietly, warn, without_repeats
else:
    __getattr__ = loader(__name__)
