"""Two ways to add and multiply probabilities: as they are, or in logs, where none underflows."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from rrdph_jax.fast.loops import Loop
from rrdph_jax.laws.densities import log

# Stands for log 0. It is finite, so that no derivative is NaN.
LOG_ZERO = -1e30
# A plain cell above this cannot have been harmed by the underflow of others.
LOG_FLOOR = -640.0
# Sequences are convolved in blocks of up to this length, by one matrix product.
BLOCK = 64

# From the constants and the cells, the cells after one more visit.
Visit = Callable[[PyTree, PyTree], PyTree]


class Arithmetic(Protocol):
    """How cells hold probabilities."""

    @property
    def zero(self) -> float:
        """The cell of an impossible event."""

    def of(self, probabilities: Array) -> Array:
        """Cells with these probabilities."""

    def of_logs(self, logs: Array) -> Array:
        """Cells with these log-probabilities."""

    def logs(self, cells: Array) -> Array:
        """The cells' log-probabilities. For one that may have underflowed, `LOG_FLOOR`."""

    def is_doubtful(self, logs: Array) -> Array:
        """Which of those logs are only upper bounds."""

    def dot(self, cells: Sequence[Array], factors: Sequence[Array]) -> Array:
        """The sum of the products."""

    def kernel(self, cells: Float[Array, "*batch n"]) -> Array:
        """A sequence in the form in which `convolve` takes it."""

    def convolve(self, cells: Float[Array, "*batch n"], kernel: Array) -> Float[Array, "*batch n"]:
        """The first n terms of the convolution."""

    def history(self, visit: Visit, constants: PyTree, first: PyTree, n_visits: int) -> PyTree:
        """The cells at each visit, from those at the first. `visit` closes over no array."""


@dataclasses.dataclass(frozen=True)
class Plain:
    """Cells are probabilities."""

    loop: Loop
    zero: float = 0.0

    def of(self, probabilities: Array) -> Array:
        return probabilities

    def of_logs(self, logs: Array) -> Array:
        return jnp.exp(logs)

    def logs(self, cells: Array) -> Array:
        return _log_above(cells, jnp.exp(LOG_FLOOR), LOG_FLOOR)

    def is_doubtful(self, logs: Array) -> Array:
        return logs <= LOG_FLOOR

    def dot(self, cells: Sequence[Array], factors: Sequence[Array]) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, cells, factors))

    def kernel(self, cells: Array) -> Array:
        """kernel[b, k] = cells[k - b], for each place b in a block."""
        block = min(BLOCK, cells.shape[-1])
        copies = jnp.broadcast_to(cells[..., None, :], (*cells.shape[:-1], block, cells.shape[-1]))
        return _skewed(copies, 1, 0.0)

    def convolve(self, cells: Array, kernel: Array) -> Array:
        block = kernel.shape[-2]
        from_each_block = cells.reshape(*cells.shape[:-1], -1, block) @ kernel
        return _skewed(from_each_block, block, 0.0).sum(-2)

    def history(self, visit: Visit, constants: PyTree, first: PyTree, n_visits: int) -> PyTree:
        def step(constants: PyTree, cells: PyTree) -> tuple[PyTree, PyTree]:
            return visit(constants, cells), cells

        return self.loop.iterate(step, constants, first, n_visits)[1]


@dataclasses.dataclass(frozen=True)
class Logs:
    """Cells are log-probabilities. This takes about ten times as long."""

    zero: float = LOG_ZERO

    def of(self, probabilities: Array) -> Array:
        return _log_above(probabilities, float(jnp.finfo(probabilities.dtype).tiny), LOG_ZERO)

    def of_logs(self, logs: Array) -> Array:
        return jnp.where(logs < LOG_ZERO, LOG_ZERO, logs)

    def logs(self, cells: Array) -> Array:
        return cells

    def is_doubtful(self, logs: Array) -> Array:
        return jnp.zeros(logs.shape, bool)

    def dot(self, cells: Sequence[Array], factors: Sequence[Array]) -> Array:
        terms = list(map(jnp.add, cells, factors))
        top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
        return top + log(functools.reduce(jnp.add, (exp_below(x, top) for x in terms)))

    def kernel(self, cells: Array) -> Array:
        return cells

    def convolve(self, cells: Array, kernel: Array) -> Array:
        n = cells.shape[-1]
        block = min(BLOCK, n)
        padded = jnp.concatenate([jnp.full_like(kernel, LOG_ZERO), kernel], axis=-1)
        lags = n + jnp.arange(block)[:, None] - jnp.arange(n)

        @jax.checkpoint
        def one_block(first: Array) -> Array:
            return log_sum(cells[..., None, :] + padded[..., first + lags], axis=-1)

        blocks = lax.map(one_block, jnp.arange(0, n, block))
        return jnp.moveaxis(blocks, 0, -2).reshape(cells.shape)

    def history(self, visit: Visit, constants: PyTree, first: PyTree, n_visits: int) -> PyTree:
        again = jax.checkpoint(visit)
        return lax.scan(lambda x, _: (again(constants, x), x), first, length=n_visits)[1]


def exp_below(logs: Array, top: Array) -> Array:
    """exp(logs - top), where `top` is the largest.

    XLA may compute a sum twice with different rounding, which beside `LOG_ZERO` is a vast amount.
    """
    lower = logs - top
    return jnp.exp(jnp.where(top < LOG_ZERO / 1e10, 0.0, lower))


def log_sum(logs: Array, axis: int) -> Array:
    """The log of the sum of the exponentials of finite numbers."""
    top = lax.stop_gradient(logs.max(axis, keepdims=True))
    return top.squeeze(axis) + log(exp_below(logs, top).sum(axis))


def or_impossible(logs: Array) -> Array:
    """The logs, with -inf for what stands for log 0."""
    return jnp.where(logs < LOG_ZERO / 2, -jnp.inf, logs)


def _log_above(cells: Array, floor: Array | float, otherwise: float) -> Array:
    low = cells <= floor
    safe = jnp.where(low, 1.0, cells)
    # Scaled to about 1, a tiny cell has no square to underflow in a second derivative.
    fixed = lax.stop_gradient(safe)
    return jnp.where(low, otherwise, log(fixed) + log(safe * (1 / fixed)))


def _skewed(rows: Array, stride: int, fill: float) -> Array:
    """Row i moved i strides to the right, and cut to the same length."""
    *batch, n_rows, length = rows.shape
    if n_rows == 1:
        return rows
    wide = length + n_rows * stride
    padded = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, wide - length)], constant_values=fill)
    flat = padded.reshape(*batch, -1)[..., : n_rows * (wide - stride)]
    return flat.reshape(*batch, n_rows, -1)[..., :length]
