"""The saddle point of G(r) r^-reward, through which a contour runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.recursions.chain import Chain, Layout

_POINTS = 8


class Saddle(NamedTuple):
    """The minimum in the law's own coordinate, the curvature there, and log G."""

    coordinate: Float[Array, " contours"]
    curvature: Float[Array, " contours"]
    log_pgf: Float[Array, " contours"]


def active_states(
    chain: Chain, end: Float[Array, "d contours"], time: Int[Array, " contours"]
) -> Bool[Array, "d contours"]:
    """The states on some path of at most `time` visits from a start to an end.

    The others cannot matter, but their poles would hold the contour away from the saddle.
    """
    cost = jnp.where(jnp.stack([chain.transition, chain.transition.swapaxes(0, 1)]) > 0, 1, jnp.inf)

    def relax(_: int, distance: Array) -> Array:
        return jnp.minimum(distance, (distance[:, :, None] + cost).min(1))

    distance = jnp.where(jnp.stack([chain.initial, end]) > 0, 0.0, jnp.inf)
    return lax.fori_loop(1, len(end), relax, distance).sum(0) < time


def find_saddle(
    layout: Layout,
    chain: Chain,
    end: Float[Array, "d contours"],
    active: Bool[Array, "d contours"],
    time: Int[Array, " contours"],
    reward: Float[Array, " contours"],
    rounds: Array | int,
) -> Saddle:
    """Minimise log G(r) - reward log r on ever finer grids, and finish with a parabola."""
    law = jax.tree.map(lambda x: x[..., None], chain.law)
    bands = layout.bands(chain.transition)[..., None]

    def log_pgf(log_radius: Array) -> Array:
        factor = jnp.where(active[..., None], law.tilted_pgf(log_radius, 0.0), 0.0)

        def visit(s: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            a, log_scale = carry
            running, scale = (s < time)[:, None], sum(a[1:], a[0])
            a = jnp.where(running, layout.advance(a, bands) * factor * (1 / scale), a)
            return a, log_scale + jnp.where(running, jnp.log(scale), 0.0)

        start = chain.initial[..., None] * factor, jnp.zeros_like(log_radius)
        a, log_scale = lax.fori_loop(1, time.max(), visit, start)
        return log_scale + jnp.log((a * end[..., None]).sum(0))

    def zoom(_: int, carry: tuple[Array, Array, Saddle]) -> tuple[Array, Array, Saddle]:
        low, high, _saddle = carry
        spacing = (high - low) / (_POINTS - 1)
        points = low[:, None] + spacing[:, None] * jnp.arange(_POINTS)
        log_radius = law.log_radius(points, reward[:, None])
        height = log_pgf(log_radius) - reward[:, None] * log_radius
        best = jnp.clip(height.argmin(1), 1, _POINTS - 2)
        left, middle, right = jnp.take_along_axis(height, best[:, None] + jnp.arange(-1, 2), 1).T
        slope, bend = (right - left) / 2, jnp.maximum(left - 2 * middle + right, 1e-12)
        step = jnp.clip(-slope / bend, -1, 1)
        centre = low + spacing * best
        at = centre + spacing * step
        lowest = middle + step * (slope + bend * step / 2)
        saddle = Saddle(at, bend / spacing**2, lowest + reward * chain.law.log_radius(at, reward))
        return centre - spacing, centre + spacing, saddle

    low, high = chain.law.saddle_range(time, reward)
    return lax.fori_loop(0, rounds, zoom, (low, high, Saddle(low, low, low)))[2]
