"""The NumPyro model that draws outcomes, for `numpyro.infer.Predictive`.

"reward" names both a block of `params` and an outcome, and a trace can hold only one site of a
name. So the block's site is "reward_coefficients" here. It still takes the value that a caller
substitutes for "reward", as `Predictive` does with a posterior's samples.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpyro
from jaxtyping import Array
from numpyro.distributions import Distribution
from numpyro.primitives import apply_stack

from rrdph_jax.inference.bayes.sites import prior_sites
from rrdph_jax.inference.traced import draw_outcomes
from rrdph_jax.models import Ages, Key, Setup
from rrdph_jax.support import ParameterError

SITES = {"reward": "reward_coefficients"}
# A wild draw from a prior is stopped here, so that its time and its total still fit in an integer.
_LONGEST_LIFE = 10**12


def predictive_model(setup: Setup, priors: Mapping[Key, Distribution] | None) -> Callable[[], None]:
    """The model that draws the sites "time" and "reward" for the setup's rows."""
    names = setup.family.reward_names
    if taken := set(names) & set(setup.family.terms):
        raise ParameterError(
            f"A site cannot be both an outcome and a block: rename {taken.pop()!r}."
        )
    sample_params = prior_sites(setup, priors, SITES)
    units = [focus.data.reward_unit for focus in setup.focuses]
    family, runs = setup.family, setup.data.runs
    ages = Ages.from_start(len(runs.owner), 1, family.last_step)
    link, chain = family.joint_link([setup.data.stretches.covariates], setup.held, ages, False)
    by_step = chain[runs.firsts, None] + np.arange(family.last_step)
    if np.any(chain[runs.firsts][runs.owner] != chain):
        raise ParameterError(
            "Covariates change over these histories, which the predictive model cannot follow. "
            "Draw the outcomes with simulate(model, params, data), or with "
            "model.bind(data, max_time, readings=1).sample."
        )

    def iem() -> None:
        given = {site: _substituted(block) for block, site in SITES.items()}
        with numpyro.handlers.substitute(substitute_fn=lambda site: given.get(site["name"])):
            theta = setup.family.flatten(sample_params())
        if (key := numpyro.prng_key()) is None:
            raise ParameterError("This model draws, so run it under Predictive or a seed handler.")
        time, reward, _ = draw_outcomes(key, link, by_step, theta, _LONGEST_LIFE)
        paid = (x if unit == 1 else x * unit for x, unit in zip(reward, units, strict=True))
        for name, value in zip(("time", *setup.family.drawn_names), (time, *paid), strict=True):
            apply_stack(_Outcome(type="deterministic", name=name, value=value, cond_indep_stack=[]))

    return iem


class _Question(dict[str, Any]):
    """A message that handlers answer, and that a trace takes for one with no name to record."""

    def __contains__(self, key: object) -> bool:
        return key != "name" and super().__contains__(key)


class _Outcome(dict[str, Any]):
    """The message of `numpyro.deterministic`, with a value that no handler can replace."""

    def __setitem__(self, key: str, value: Any) -> None:
        if key != "value":
            super().__setitem__(key, value)


def _substituted(name: str) -> Array | None:
    """The value that the caller's handlers would give a site of this name, if any."""
    call = {"fn": lambda: None, "args": (), "kwargs": {}, "scale": None, "cond_indep_stack": []}
    return apply_stack(_Question(type="param", name=name, value=None, **call))["value"]
