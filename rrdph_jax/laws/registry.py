"""The laws that an IEM, the command line and a saved file can name. This imports no JAX."""

import importlib
from typing import Any

# Each law's name, which is also that of its file in this folder, and its class.
LAWS = {
    "geometric": "Geometric",
    "bernoulli": "Bernoulli",
    "poisson": "Poisson",
    "negative_binomial": "NegativeBinomial",
    "gamma": "Gamma",
    "zero_inflated_poisson": "ZeroInflatedPoisson",
}


def law_class(law: str | type) -> Any:
    """The class of a law that is given by its name, or as a class already."""
    if not isinstance(law, str):
        return law
    return getattr(importlib.import_module(f"{__package__}.{law}"), LAWS[law])
