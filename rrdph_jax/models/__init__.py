"""From parameters to chains."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.models.ageing import Ages, check_takes_totals
    from rrdph_jax.models.centres import Centred, centred_blocks, make_penalty
    from rrdph_jax.models.directions import closest_change, null_space, rounding, whitening
    from rrdph_jax.models.family import (
        SPREADS,
        ChainTable,
        Family,
        Geometry,
        Key,
        Link,
        Params,
        Theta,
    )
    from rrdph_jax.models.free_form import FreeFamily, FreeLink
    from rrdph_jax.models.iem_family import IEMFamily
    from rrdph_jax.models.iem_link import EFFECTS, MOVES, IEMLink, Offsets, checked_offsets
    from rrdph_jax.models.penalty import USUAL_SCALE, Penalty, checked_scale
    from rrdph_jax.models.predictors import Cells, Logits, Shares, Sizes
    from rrdph_jax.models.replicates import redraw, redraw_histories, subjects
    from rrdph_jax.models.setup import Model, Setup, set_up, usable_rows
    from rrdph_jax.models.simulate import (
        covariate_table,
        draw_subjects,
        draw_table,
        family_for,
        window_of,
        with_outcomes,
    )
    from rrdph_jax.models.simulate_histories import draw_pay
    from rrdph_jax.models.spans import Span, no_mixing, outcome_mixer
    from rrdph_jax.models.specification import Reward, Specification
    from rrdph_jax.models.standardised import Standardised
    from rrdph_jax.models.totals import (
        as_amounts,
        as_counts,
        check_constant_effects,
        check_named_rewards,
        check_same_gaps,
        lacking_rewards,
        with_named_rewards,
        with_totals_checked,
    )
else:
    __getattr__ = loader(__name__)
