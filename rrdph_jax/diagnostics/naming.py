"""One word for each thing in prose: an IEM has levels, and any other chain has states."""

import re

from rrdph_jax.models.iem import IEM
from rrdph_jax.models.setup import Model


def state_word(model: Model) -> str:
    """What this model's hidden states are called."""
    return "level" if isinstance(model, IEM) else "state"


def shown_term(model: Model, block: str, term: str) -> str:
    """A term as prose names it. The keys of the reward's terms say "state" in every model."""
    return re.sub(r"^state\b", state_word(model), term) if block == "reward" else term


def shown_parameter(model: Model, block: str, term: str) -> str:
    """A parameter as prose names it.

    >>> shown_parameter(IEM(), "reward", "state 2")
    'reward [level 2]'
    """
    return f"{block} [{shown_term(model, block, term)}]"
