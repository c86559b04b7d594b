"""What every plan offers: the log-probabilities of its rows, and what they will cost."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rrdph_jax.fast.derivatives import Batching
from rrdph_jax.fast.layout import Layout, Rows, Table
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import LARGE, AnyArray, is_concrete, program

Found = TypeVar("Found")


class Fallback(NamedTuple):
    """When a row is redone by a slower and safer method, and how much that may cost.

    Attributes:
        tolerance: The limit on a contour's estimated relative error. The estimate is that of the
            rule with half the nodes, so the error of a row that passes is far smaller.
        exact_budget: The most work for the exact method, in the units of `exact_work`. With None,
            nothing is redone: failed rows stay NaN, and the program compiles in half the time.
    """

    tolerance: ArrayLike = 1e-6
    exact_budget: ArrayLike | None = 1e11

    @property
    def is_on(self) -> bool:
        """Whether rows that fail are redone."""
        return self.exact_budget is not None

    def off(self) -> "Fallback":
        """With this tolerance, but with nothing redone."""
        return self._replace(exact_budget=None)


FALLBACK = Fallback()
NO_FALLBACK = FALLBACK.off()


def with_fallback_if_needed(
    compute: Callable[[Fallback], Found], checked: Callable[[Found], Any] = lambda found: found
) -> Found:
    """Try without the fallback, and compile it only if what is `checked` then has a NaN."""
    found = compute(NO_FALLBACK)
    if is_concrete(found) and not np.isnan(checked(found)).any():
        return found
    return compute(FALLBACK)


class Results(NamedTuple):
    """Log-probabilities, NaN until a method has vouched for them, and their summed gradients."""

    log_prob: Float[Array, " rows"]
    gradient: Float[Array, "places numbers"] | None


class Plan(eqx.Module):
    """Rows, arranged on the host so that compiled code can take them. A plan is a tree of arrays.

    Its methods take a table with a row for each chain. The rows of a `silent` plan count through
    their time alone.
    """

    rows: Rows
    layout: Layout = eqx.field(static=True)
    schedule: Schedule = eqx.field(static=True)
    silent: bool = eqx.field(static=True)

    @abc.abstractmethod
    def log_probs(self, table: Table) -> Float[Array, " rows"]:
        """Each row's log-probability, differentiable in every way. Plan it with `share=False`."""

    @abc.abstractmethod
    def evaluate(
        self, table: Table, weights: Float[AnyArray, " rows"] | None, fallback: Fallback
    ) -> Results:
        """Each row's log-probability and, given weights, the gradient of their weighted sum.

        This can be differentiated again in forward mode only.
        """

    def checked_log_probs(self, table: Table) -> Float[Array, " rows"]:
        """Each row's log-probability under a concrete table. It compiles no more than it needs."""
        return with_fallback_if_needed(
            lambda fallback: _values(self, table, fallback),
            checked=lambda found: np.asarray(found)[np.asarray(self.rows.time) > 0],
        )

    @abc.abstractmethod
    def seconds(self) -> float:
        """About how long a value and gradient take on one core, if no row falls back."""

    @abc.abstractmethod
    def working_bytes(self) -> float:
        """About how much memory a value and gradient need, if no row falls back."""

    def batching(self) -> Batching:
        """How many evaluations go side by side under a caller's `vmap`."""
        return Batching(self.schedule.batch_size(self.working_bytes()))

    def fallback_bytes(self) -> float:
        """About how much more memory the fallback needs."""
        return self.working_bytes()


@program(store=LARGE)
def _values(plan: Plan, table: Table, fallback: Fallback) -> Array:
    return plan.evaluate(table, None, fallback).log_prob
