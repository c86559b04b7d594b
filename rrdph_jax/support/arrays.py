"""Helpers for arrays that may be in NumPy or in JAX, and for padding them to shared shapes."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

# Plans and laws are built on the host and used on a device, so their arrays are of either kind.
AnyArray = Array | np.ndarray


Tree = TypeVar("Tree")


def namespace(*arrays: ArrayLike) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and NumPy if not."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def label(*columns: Any) -> Any:
    """Number the distinct combinations of the columns, in sorted order."""
    if namespace(*columns) is jnp:
        order: Any = jnp.lexsort(columns[::-1])
        in_order = jnp.stack(columns)[:, order]
        is_new = (in_order != jnp.roll(in_order, 1, axis=1)).any(0).at[0].set(False)
        return jnp.zeros(len(order), int).at[order].set(is_new.cumsum(), unique_indices=True)
    order = np.lexsort(columns[::-1])
    new = np.any([column[order][1:] != column[order][:-1] for column in columns], axis=0)
    labels = np.zeros(len(order), np.int64)
    labels[order[1:]] = np.cumsum(new)
    return labels


def first_of_each(labels: np.ndarray) -> np.ndarray:
    """For each distinct label, in rising order, the position at which it first occurs."""
    return np.unique(labels, return_index=True)[1]


def scaled(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The product, in which an infinity times 0 is 0."""
    with np.errstate(invalid="ignore", over="ignore"):
        product = factors * values
    lost = np.isnan(product)
    return np.where(lost & ~np.isnan(factors + values), 0, product) if lost.any() else product


def split_by(rows: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each label, from the least label up, in the order in which they were."""
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], first_of_each(labels[order])[1:]) if len(rows) else []


def round_up(n: int, least: int = 1) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, ... that is at least `n` and `least`."""
    n = max(int(n), least)
    return next_multiple(n, 2 ** max(n.bit_length() - 2, 0))


def round_finely(n: int, least: int = 1) -> int:
    """Like `round_up`, with four sizes in each doubling, for where spare room costs time."""
    n = max(int(n), least)
    return next_multiple(n, 2 ** max(n.bit_length() - 3, 0))


def next_multiple(n: int, unit: int) -> int:
    """The least multiple of `unit` that is at least `n`."""
    return -(-int(n) // unit) * unit


def pad(x: np.ndarray, length: int, value: int = 0) -> np.ndarray:
    """Lengthen the first axis."""
    return np.concatenate([x, np.full((length - len(x), *x.shape[1:]), value, x.dtype)])


def stack(trees: Sequence[Tree]) -> Tree:
    """Stack the arrays of like trees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
