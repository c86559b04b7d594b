"""One word for each thing in prose: an IEM has levels, and any other chain has states."""

import re

from rrdph_jax.models.iem import IEM
from rrdph_jax.models.setup import Model


def state_word(model: Model) -> str:
    """What this model's hidden states are called."""
    return "level" if isinstance(model, IEM) else "state"


def shown_term(model: Model, block: str, term: str) -> str:
    """A term as prose names it. The keys of terms by level say "state" in every model."""
    by_level = block in ("reward", "initial", "inertia_levels", "escalation_levels")
    return re.sub(r"^state\b", state_word(model), term) if by_level else term


def shown_parameter(model: Model, block: str, term: str) -> str:
    """A parameter as prose names it.

    >>> shown_parameter(IEM(), "reward", "state 2")
    'reward [level 2]'
    """
    return f"{block} [{shown_term(model, block, term)}]"
