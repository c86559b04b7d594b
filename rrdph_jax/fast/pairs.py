"""Complex arrays as pairs of real ones. XLA vectorises these on a CPU, and its own it does not."""

import dataclasses
import math
from collections.abc import Callable
from types import EllipsisType

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from rrdph_jax.support import AnyArray

_Position = int | slice | EllipsisType | AnyArray | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pair:
    """real + i imag. The other operand of its arithmetic is a pair or a real array."""

    real: Array
    imag: Array

    # NumPy arrays on the left defer to the reflected methods.
    __array_ufunc__ = None

    @classmethod
    def of(cls, real: Array) -> "Pair":
        """A real array as a pair."""
        return cls(real, jnp.zeros_like(real))

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "Pair":
        """Zeros of this shape."""
        return cls.of(jnp.zeros(shape))

    def map(self, linear: Callable[[Array], Array]) -> "Pair":
        """Apply a real linear map."""
        return Pair(linear(self.real), linear(self.imag))

    def __getitem__(self, index: _Position | tuple[_Position, ...]) -> "Pair":
        return Pair(self.real[index], self.imag[index])

    def __add__(self, other: "Pair | ArrayLike") -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __mul__(self, other: "Pair | ArrayLike") -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.dot(other), self.real * other.imag + self.imag * other.real)
        return Pair(self.real * other, self.imag * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: ArrayLike) -> "Pair":
        return Pair(-self.real + other, -self.imag)

    def __rtruediv__(self, other: ArrayLike) -> "Pair":
        return self.conjugate() * (other / (self.real**2 + self.imag**2))

    def conjugate(self) -> "Pair":
        """real - i imag."""
        return Pair(self.real, -self.imag)

    def dot(self, other: "Pair") -> Array:
        """The real part of the elementwise product."""
        return self.real * other.real - self.imag * other.imag


def where(condition: Array, yes: Pair, no: Pair | float = 0.0) -> Pair:
    """`jnp.where` on pairs."""
    real, imag = (no.real, no.imag) if isinstance(no, Pair) else (no, 0.0)
    return Pair(jnp.where(condition, yes.real, real), jnp.where(condition, yes.imag, imag))


def exp(z: Pair) -> Pair:
    """exp(z), by polynomials. XLA's own cosine calls the C library once for each element."""
    turns = z.imag / (2 * math.pi)
    return Pair(_cos(turns), _cos(turns - 0.25)) * jnp.exp(z.real)


def log1p(z: Pair) -> Pair:
    """log(1 + z), accurate also for a tiny z."""
    squared_size_less_one = z.real * (2 + z.real) + z.imag**2
    return Pair(jnp.log1p(squared_size_less_one) / 2, jnp.arctan2(z.imag, 1 + z.real))


def _cos(turns: Array) -> Array:
    """cos(2 pi turns), as the sine of an angle within a quarter turn of 0."""
    nearest = jnp.floor(turns + 0.5)
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - nearest))
    square = angle * angle
    series = jnp.zeros_like(angle)
    for k in range(10, -1, -1):
        series = series * square + (-1) ** k / math.factorial(2 * k + 1)
    return series * angle
