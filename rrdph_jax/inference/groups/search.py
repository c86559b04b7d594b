"""The search for a model with group effects.

One rough fit gives the effects. The usual search then holds them, as if they were offsets, so that
it does not spend the levels on the differences between groups. Its best optima are taken on to
those of the marginal likelihood.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rrdph_jax.inference.groups.laplace import Laplace
from rrdph_jax.inference.optimisers import Ending, Start
from rrdph_jax.inference.search import Search, SearchResult, Starts, distinct, holding
from rrdph_jax.models import Setup

_ROUGH_TOL, _ROUGH_ITERATIONS = 1.0, 8
# The held effects favour the optimum that they came from, so others may be this far behind.
_CONTENDING, _MOST_FOLLOWED = 10.0, 4


def search_with_groups(search: Search, inits: Sequence[np.ndarray | None]) -> list[SearchResult]:
    """As `Search.run`. The optima's values are marginal log-likelihoods."""
    options, setups = search.options, search.setups
    search.say("group effects: a first fit")
    starts = [Start(i, _start(*own)) for i, own in enumerate(zip(setups, inits, strict=True))]
    firsts = search.runner.optimise(starts, options.screening._replace(patience=0))
    limit = min(options.polishing.max_iter, _ROUGH_ITERATIONS)
    loosely = options.polishing._replace(tol=_ROUGH_TOL, max_iter=limit)
    rough = [
        Laplace(setup, search.runner, i).maximum(first.theta, loosely)
        for i, (setup, first) in enumerate(zip(setups, firsts, strict=True))
    ]
    held = [_with_groups_held(setup, x.theta) for setup, x in zip(setups, rough, strict=True)]
    has_start = inits[0] is not None or options.starts == 1
    found = search.with_setups(held).run([x.theta if has_start else None for x in rough])

    search.say("group effects: the spreads")
    runner = search.runner.with_bases(np.stack([result.setup.basis for result in found]))
    results = []
    for i, (optima, n_evals, setup) in enumerate(found):
        setup = setups[i] if setup is held[i] else _with_groups_held(setup, setups[i].held)
        laplace, least = Laplace(setup, runner, i), optima[0].height - _CONTENDING
        close = [x for x in optima[:_MOST_FOLLOWED] if x.height >= least]
        ends = [
            laplace.maximum(x.theta, options.polishing)._replace(starts=x.starts) for x in close
        ]
        others = [_shifted(x, ends[0].value - close[0].value) for x in optima[len(close) :]]
        n_evals += sum(x.n_evals for x in (firsts[i], rough[i], *ends))
        results.append(SearchResult(distinct(ends + others, 1e-3), n_evals, setup))
    return results


def _start(setup: Setup, init: np.ndarray | None) -> np.ndarray:
    if init is not None:
        return holding(setup, init)
    family = setup.family
    central = family.unflatten(Starts(setup, 0).central())
    common = {block: central[block] for block in family.common_blocks}
    return family.flatten(family.with_group_defaults(common))


def _with_groups_held(setup: Setup, values: np.ndarray) -> Setup:
    n = setup.family.n_common
    return dataclasses.replace(setup, held=np.append(setup.held[:n], values[n:]))


def _shifted(optimum: Ending, by: float) -> Ending:
    """One that is not followed keeps about its distance from the best."""
    return optimum._replace(value=optimum.value + by, polished=False)
