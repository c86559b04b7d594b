"""Quadrature rules for the coefficient of z^reward, on contours through the saddle point."""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import erfc

from rrdph_jax.fast import pairs
from rrdph_jax.fast.pairs import Pair
from rrdph_jax.support import AnyArray

# Estimates of error are held to 1e-6, since the rule with half the nodes is that much worse. One
# that is of the rule itself is multiplied by this.
_STRICTER = 1e3


class Aim(NamedTuple):
    """What a rule is fitted to: an outcome, its saddle point, and the least reward it serves."""

    time: Int[Array, " contours"]
    reward: Float[Array, " contours"]
    least_reward: Int[AnyArray, " contours"]
    coordinate: Float[Array, " contours"]
    curvature: Float[Array, " contours"]


class Nodes(NamedTuple):
    """z = r (1 + zeta), and P = r^-reward Re sum(weight G(z) (1 + zeta)^-reward).

    Pairs are shaped (contours, nodes). A row's error is taken to be `aliasing`, and `doubt` times
    the sizes of the sums that the rule's checks give.
    """

    zeta: Pair
    log: Pair  # log(1 + zeta)
    weight: Pair
    doubt: Float[Array, " contours"]
    aliasing: Float[Array, " contours"]


class Rule(Protocol):
    """A family of contours with a fixed number of nodes."""

    @property
    def count(self) -> int:
        """The number of nodes."""

    def nodes(self, aim: Aim) -> Nodes:
        """The contour for each outcome."""

    def checks(self) -> Float[np.ndarray, "checks nodes"]:
        """Weights under which a row's terms sum to about 0 if the rule is good enough."""


@dataclasses.dataclass(frozen=True)
class Hyperbola:
    """The trapezoid rule on the upper half of a hyperbola that opens around the poles.

    The law's coordinate must be log g, where g is the distance in log z to the first pole.
    """

    count: int
    # A long path's integrand swells near the other states' poles, so steeper is safer.
    steep: bool = False

    def nodes(self, aim: Aim) -> Nodes:
        gap = jnp.exp(aim.coordinate)
        least_variance = aim.reward * (1 + aim.reward / aim.time)
        deviation = jnp.sqrt(jnp.maximum(aim.curvature / gap**2, least_variance))
        scale = jnp.minimum(5 / deviation, 1.6 * jnp.expm1(gap))
        angle = self._angle(aim.time)
        # P(reward = 0) is G at the centre, so all its nodes lie there.
        zero = aim.reward == 0
        across = jnp.where(zero, 0.0, scale * jnp.sin(angle))[:, None]
        up = jnp.where(zero, 0.0, scale * jnp.cos(angle))[:, None]

        decayed = jnp.expm1(30 / jnp.maximum(aim.least_reward, 1)) / (scale * jnp.sin(angle))
        spacing = (jnp.arcsinh(jnp.maximum(6, decayed)) / (self.count - 1))[:, None]
        grow = jnp.exp(spacing * jnp.arange(self.count))
        cosh = (grow + 1 / grow) / 2
        sinh = (grow - 1 / grow) / 2
        zeta = Pair(across * (cosh - 1), up * sinh)

        trapezoid = np.where(np.arange(self.count) == 0, 0.5, 1.0) * spacing / math.pi
        weight = Pair(up * cosh, -across * sinh) * (trapezoid / (1 + zeta))
        weight = pairs.where(~zero[:, None], weight, 1 / self.count)
        doubt = jnp.where(zero, 0.0, 1.0)
        return Nodes(zeta, pairs.log1p(zeta), weight, doubt, jnp.zeros_like(doubt))

    def _angle(self, time: Array) -> Array:
        if self.steep:
            return 0.25 / jnp.sqrt(1 + time / 150)
        # These constants left the fewest rows failing their check, over random chains and data.
        return 0.2 + 0.29 / (1 + time / 200) + 0.5 / time

    def checks(self) -> np.ndarray:
        # Dropping every other node changes the sum by its alternating sum. That can vanish by
        # accident, so a neighbouring frequency is tried too. The last terms show truncation.
        n = np.arange(self.count)
        last_terms = _STRICTER * (n == n[-2:, None])
        return np.vstack([np.cos(np.pi * n), np.cos(0.96 * np.pi * n), last_terms])


@dataclasses.dataclass(frozen=True)
class WholeCircle:
    """The upper half of a circle. It is exact for a polynomial G with fewer terms than points."""

    count: int

    def nodes(self, aim: Aim) -> Nodes:
        angle = np.linspace(0, math.pi, self.count)
        weight = np.full(self.count, 1 / (self.count - 1))
        weight[[0, -1]] /= 2

        def for_each(z: np.ndarray) -> Pair:
            shape = len(aim.time), self.count
            return Pair(jnp.broadcast_to(z.real, shape), jnp.broadcast_to(z.imag, shape))

        exact = jnp.maximum(aim.time, aim.reward) < 2 * (self.count - 1)
        aliasing = jnp.where(exact, 0.0, jnp.inf)
        zeta, log = for_each(np.expm1(1j * angle)), for_each(1j * angle)
        return Nodes(zeta, log, for_each(weight), jnp.zeros_like(aliasing), aliasing)

    def checks(self) -> np.ndarray:
        return np.zeros((0, self.count))


@dataclasses.dataclass(frozen=True)
class TaperedCircle:
    """An arc of a circle just inside the saddle point, with weights that taper to 0.

    On a circle |G| is nowhere above its value on the real axis, so nothing swells however long the
    path. The taper averages the total's law over a narrow window, which is harmless where that is
    smooth on the scale of reward / sqrt(time). So the count should be about 60 sqrt(time).
    """

    count: int

    # The circle has this many points for each unit of reward, and the radius is shrunk so that
    # aliasing is exp(-DAMPING). Rounding errors then grow by exp(DAMPING / POINTS).
    POINTS = 12
    DAMPING = 34.0

    def nodes(self, aim: Aim) -> Nodes:
        fewest = 2 * (self.count - 1)
        whole = self.POINTS * aim.reward <= fewest
        points = jnp.maximum(self.POINTS * aim.reward, fewest)[:, None]
        n = np.arange(self.count)
        angle = 2 * math.pi * n / points
        shrink = jnp.broadcast_to(-self.DAMPING / points, angle.shape)
        across = jnp.expm1(shrink) * jnp.cos(angle) - 2 * jnp.sin(angle / 2) ** 2
        zeta = Pair(across, jnp.exp(shrink) * jnp.sin(angle))

        shares = jnp.where(whole[:, None], np.where(n == n[-1], 0.5, 1.0), self._taper(0.6))
        weight = Pair.of(shares * np.where(n == 0, 1.0, 2.0) / points)
        highest_probability = jnp.minimum(jnp.sqrt(aim.time) / (aim.reward + 1), 1)
        aliasing = _STRICTER * math.exp(-self.DAMPING) * highest_probability
        return Nodes(zeta, Pair(shrink, angle), weight, jnp.where(whole, 0.0, 1.0), aliasing)

    def _taper(self, middle: float) -> np.ndarray:
        return erfc(15 * (np.arange(self.count) / self.count - middle)) / 2

    def checks(self) -> np.ndarray:
        # The sums under two earlier tapers must agree with the rule's own.
        earlier = np.stack([self._taper(0.5), self._taper(0.55)])
        return _STRICTER * (1 - earlier / self._taper(0.6))
