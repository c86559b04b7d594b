"""Whether one fitted model can give every distribution that another can."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from rrdph_jax.distributions import DPH, MDPH
from rrdph_jax.laws import Recursion, law_class
from rrdph_jax.models import EFFECTS, MOVES, FreeFamily, IEMFamily, Span, no_mixing
from rrdph_jax.results import Fit, own_setup, row_spans, sketch
from rrdph_jax.support import DataError, ParameterError, RRDPHError

# A free-form fit's states are tried in every order, if there are at most this many.
_MOST_REORDERED = 7


def focuses_by_name(fit: Fit) -> list[Fit]:
    """Its focuses, by the names of their rewards."""
    return sorted(fit.focuses, key=lambda x: x.family.reward_names[:1])


def is_nested(restricted: Fit, full: Fit, data: Any) -> bool:
    """Whether the full model can give every distribution that the restricted one can.

    The fits must be of the same outcomes. `data` is used only if nothing else can tell.
    """
    pairs = zip(focuses_by_name(restricted), focuses_by_name(full), strict=True)
    return all(_is_nested(small, large, data) for small, large in pairs)


def _is_nested(restricted: Fit, full: Fit, data: Any) -> bool:
    """As far as the chain and the first reward go."""
    if restricted.model.n_states != full.model.n_states:
        return False
    if isinstance(full.family, FreeFamily):
        return _in_free_form(restricted, full)
    if not isinstance(restricted.family, IEMFamily) or not _laws_are_nested(restricted, full):
        return False
    if not _levels_are_nested(restricted, full):
        return False
    # With one level, both moves end the chain.
    escalation_matters = full.model.n_states > 1 or "exit" in full.columns
    blocks: tuple[str, ...] = MOVES if escalation_matters else ("inertia",)
    assert isinstance(full.family, IEMFamily)
    if restricted.family.has_effects and full.family.has_effects:
        blocks += (EFFECTS,)
    elif not _follows_from_terms(restricted, full, EFFECTS):
        return False
    return _formulas_are_nested(restricted, full, blocks, data)


def _laws_are_nested(restricted: Fit, full: Fit) -> bool:
    """No frailty is a frailty of 0, and a law may become another on its boundary."""
    small, large = restricted.family.model.law, full.family.model.law
    if restricted.family.layout.least != full.family.layout.least:
        return False
    if small not in (large, law_class(large).reduces_to):
        return False
    shared = (x for fit in (restricted, full) for x in fit.family.layout.law.estimated[1:])
    return all(_can_match(restricted, full, x.name, -np.inf) for x in shared)


def _can_match(restricted: Fit, full: Fit, block: str, absent: float) -> bool:
    """Whether each of the full model's terms is free, or has the restricted one's value."""
    small = _held_terms(restricted, block)
    large = _held_terms(full, block)
    return all(
        np.isnan(large.get(term, absent)) or large.get(term, absent) == small.get(term, absent)
        for term in small | large
    )


def _levels_are_nested(restricted: Fit, full: Fit) -> bool:
    if not _can_match(restricted, full, "initial", -np.inf):
        return False
    offsets = (f"{move}_levels" for move in MOVES)
    if not all(_level_span(full, x).contains(_level_span(restricted, x)) for x in offsets):
        return False
    small, large = (fit.family.model.reward_model for fit in (restricted, full))
    # Additive means are not linear in their coefficients, but for those at the two ends.
    if "additive" not in (small, large) or full.model.n_states <= 2:
        return bool(_level_span(full, "reward").contains(_level_span(restricted, "reward")))
    same_rungs = restricted.family.model.rungs == full.family.model.rungs
    if large == "additive" and (small == "constant" or (small == "additive" and same_rungs)):
        return bool(_level_span(full, "reward", 2).contains(_level_span(restricted, "reward", 2)))
    return large == "free" and bool(np.isnan(list(_held_terms(full, "reward").values())).all())


def _formulas_are_nested(restricted: Fit, full: Fit, blocks: tuple[str, ...], data: Any) -> bool:
    small, large = map(_sketch_of_focus, (restricted, full))
    verdicts = {block: small and large and large[block].contains(small[block]) for block in blocks}
    if False in verdicts.values():
        return False
    undecided = [
        block
        for block, verdict in verdicts.items()
        if not verdict and not _follows_from_terms(restricted, full, block)
    ]
    if not undecided:
        return True
    if data is not None:
        return _nested_on_rows(restricted, full, undecided, data)
    for own_rows in (full.data, restricted.data):
        if own_rows is not None:
            # One fit's rows may lack the other's covariates.
            with contextlib.suppress(RRDPHError):
                return _nested_on_rows(restricted, full, undecided, own_rows)
    raise ParameterError(
        f"By its terms alone, the first model's {undecided[0]} is not nested in the second's, and "
        "these fits do not hold enough to tell more. Pass the data that both were fitted on: "
        "likelihood_ratio_test(restricted, full, data=...)."
    )


def _sketch_of_focus(fit: Fit) -> dict[str, Span] | None:
    whole = fit.whole or fit
    if (spans := sketch(whole)) is None:
        return None
    assert isinstance(whole.family, IEMFamily)
    assert isinstance(fit.family, IEMFamily)
    return {own: spans[x] for own, x in whole.family.renamed(fit.family).items() if x in spans}


def _nested_on_rows(restricted: Fit, full: Fit, blocks: list[str], data: Any) -> bool:
    setups = own_setup(restricted, data), own_setup(full, data)
    first, second = (x.source_positions[x.weights > 0] for x in (y.data.stretches for y in setups))
    if not np.array_equal(first, second):
        raise DataError("The two models leave out different rows of these data.")
    mixer = no_mixing(len(first))
    small = row_spans(setups[0], restricted.theta, mixer)
    large = row_spans(setups[1], full.theta, mixer)
    return all(large[block].contains(small[block]) for block in blocks)


def _follows_from_terms(restricted: Fit, full: Fit, block: str) -> bool:
    """Whether the block is nested whatever the covariates. A term that is absent is fixed at 0."""
    assert isinstance(restricted.family, IEMFamily)
    assert isinstance(full.family, IEMFamily)
    first, second = (family.formulas.get(block) for family in (restricted.family, full.family))
    if set(restricted.family.offsets(block)) != set(full.family.offsets(block)):
        return False
    if first is not None and second is not None:
        # A name stands for the same column only if its transform has learnt the same.
        for name in first.state.keys() & second.state.keys():
            if not np.allclose(first.state[name], second.state[name], rtol=1e-9, atol=1e-12):
                return False
    return _can_match(restricted, full, block, 0.0)


def _held_terms(fit: Fit, block: str) -> dict[str, float]:
    """Each term's fixed value, or NaN."""
    held = fit.family.unflatten(fit.held).get(block, ())
    return dict(zip(fit.family.terms.get(block, ()), held, strict=True))


def _level_span(fit: Fit, block: str, n_rows: int | None = None) -> Span:
    """What a block can add at each level, or at `n_rows` of them."""
    assert isinstance(fit.family, IEMFamily)
    n_rows = n_rows or fit.model.n_states
    design = np.zeros((n_rows, 1))
    held = estimates = np.zeros(1)
    if block in fit.family.terms:
        matrix = fit.family.by_level[block].matrix
        design = np.broadcast_to(matrix, (n_rows, matrix.shape[1]))
        held, estimates = fit.family.unflatten(fit.held)[block], fit.params[block]
    return Span.of(design, np.full(n_rows, 1 / n_rows), held, estimates, no_mixing(n_rows))


def _in_free_form(restricted: Fit, full: Fit) -> bool:
    """Whether a typical member of the restricted model has the full one's zeros and fixed values.

    An entry that varies within the restricted model would match one of those only by accident.
    """
    assert isinstance(full.family, FreeFamily)
    member = _typical_member(restricted)
    if member is None:
        return False
    models = member.model, full.model
    d = full.model.n_states
    link, _ = full.family.link([None], full.held)
    pinned = ~link.free
    if any(isinstance(model, DPH) for model in models):
        # The outcomes of a DPH are times alone, so no reward can make a difference.
        pinned[d + 1 :] = False
    elif member.layout.law is not full.family.layout.law:
        return False
    for order in _orders(d):
        if isinstance(full.model, MDPH) and not np.array_equal(
            np.asarray(member.model.rewards)[order], full.model.rewards
        ):
            continue
        entries = _reordered(member.start, order)
        if np.allclose(entries[pinned], link.constants[pinned], rtol=1e-9, atol=1e-14):
            return True
    return False


def _typical_member(fit: Fit) -> FreeFamily | None:
    """The fit's model at random values of what is free; None if it differs between subjects."""
    family = fit.family
    theta = np.random.default_rng(0).normal(size=len(fit.theta))
    if not isinstance(family, IEMFamily):
        return FreeFamily(family.distribution(theta, fit.held, None))
    theta = family.values(theta, fit.held)
    of_covariates = [
        x in family.formula_blocks and term != "Intercept" for x, term in family.labels
    ]
    if (
        theta[of_covariates].any()
        or family.model.has_offsets
        or family.layout.recursion is not Recursion.GRID
    ):
        return None
    return FreeFamily(family.baseline_distribution(theta))


def _orders(d: int) -> Iterator[np.ndarray]:
    orders = itertools.permutations(range(d)) if d <= _MOST_REORDERED else [tuple(range(d))]
    return map(np.array, orders)


def _reordered(matrix: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A free-form family's matrix of probabilities, with its states in another order."""
    d = len(order)
    moves = matrix[np.append(0, 1 + order)][:, np.append(order, d)]
    return np.vstack([moves, matrix[d + 1 + order]])
