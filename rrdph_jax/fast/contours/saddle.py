"""The saddle point of G(r) r^-reward, through which a contour runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.core import Chain
from rrdph_jax.fast.layout import Rows
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.matrix_power import count_squarings, product

_POINTS = 8
# The saddle narrows as 1 / sqrt(time). Each of these times adds a round, which zooms in by 3.5.
_LONGER = 150, 1500

# A vector and a power of the matrix, each followed by the log of its scale.
_Squaring = tuple[Array, Array, Array, Array]


class Saddle(NamedTuple):
    """The minimum in the law's own coordinate, the curvature there, log G, and the states used."""

    coordinate: Float[Array, " contours"]
    curvature: Float[Array, " contours"]
    log_pgf: Float[Array, " contours"]
    active: Bool[Array, "contours d"]

    @classmethod
    def blank(cls, n_contours: int, n_states: int) -> "Saddle":
        """Room for so many."""
        zeros = jnp.zeros(n_contours)
        return cls(zeros, zeros, zeros, jnp.zeros((n_contours, n_states), bool))


def find_saddle(loop: Loop, chain: Chain, top: Rows, max_time: int, least_rounds: int) -> Saddle:
    """Minimise log G(r) - reward log r on ever finer grids, and finish with a parabola."""
    time = jnp.maximum(top.time, 1)
    reward = top.reward.astype(float)
    end = chain.closing(top.event)
    active = _active_states(chain, end, time)
    law = chain.law.silenced(~active)
    law_at_points = jax.tree.map(lambda x: x[:, None], law)

    def zoom(_: Array, carry: tuple[Array, Array, Saddle]) -> tuple[Array, Array, Saddle]:
        low, high, _saddle = carry
        spacing = (high - low) / (_POINTS - 1)
        log_radius = law_at_points.log_radius(low + spacing * jnp.arange(_POINTS)[:, None], reward)
        factor = jnp.where(
            active[:, None], law_at_points.tilted_pgf(log_radius, jnp.zeros(())), 0.0
        )
        height = _log_pgf(loop, chain, end, factor, time, max_time) - reward * log_radius

        best = jnp.clip(height.argmin(0), 1, _POINTS - 2)
        left, middle, right = jnp.take_along_axis(height, best + jnp.arange(-1, 2)[:, None], 0)
        slope = (right - left) / 2
        bend = jnp.maximum(left - 2 * middle + right, 1e-12)
        step = jnp.clip(-slope / bend, -1, 1)
        centre = low + spacing * best
        coordinate = centre + spacing * step
        lowest = middle + step * (slope + bend * step / 2)
        log_pgf = lowest + reward * law.log_radius(coordinate, reward)
        saddle = Saddle(coordinate, bend / spacing**2, log_pgf, active.T)
        return centre - spacing, centre + spacing, saddle

    needed = least_rounds + sum(time.max() > limit for limit in _LONGER)
    most = least_rounds + sum(max_time > limit for limit in _LONGER)
    low, high = law.saddle_range(time, reward)
    start = low, high, Saddle.blank(*active.T.shape)
    return loop.repeat(zoom, start, needed, most)[2]


def _active_states(
    chain: Chain, end: Float[Array, "d contours"], time: Int[Array, " contours"]
) -> Bool[Array, "d contours"]:
    """The states on some path of at most `time` visits from a start to an end.

    The others cannot matter, but their poles would hold the contour away from the saddle.
    """
    both_ways = jnp.stack([chain.transition, chain.transition.swapaxes(0, 1)])
    cost = jnp.where(both_ways > 0, 1, jnp.inf)

    def relax(_: Array, distance: Array) -> Array:
        return jnp.minimum(distance, (distance[:, :, None] + cost).min(1))

    distance = jnp.where(jnp.stack([chain.initial, end]) > 0, 0.0, jnp.inf)
    return jax.lax.fori_loop(1, len(end), relax, distance).sum(0) < time


def _log_pgf(
    loop: Loop,
    chain: Chain,
    end: Float[Array, "d contours"],
    factor: Float[Array, "d points contours"],
    time: Int[Array, " contours"],
    max_time: int,
) -> Float[Array, "points contours"]:
    """log(initial D (T D)^(time-1) end) by repeated squaring, rescaled each time."""

    def squaring(k: Array, carry: _Squaring) -> _Squaring:
        vector, log_scale, power, log_growth = carry
        applies = ((time - 1) >> k) & 1 == 1
        vector_size, power_size = _size(vector), _size(power)
        moved = product(vector, power) * (1 / (vector_size * power_size))
        log_growth += jnp.log(power_size)
        return (
            jnp.where(applies, moved, vector),
            jnp.where(applies, log_scale + jnp.log(vector_size) + log_growth, log_scale),
            product(power, power) * (1 / power_size**2),
            2 * log_growth,
        )

    first = (chain.initial[:, None] * factor)[None]
    step = chain.transition[:, :, None] * factor
    zero = jnp.zeros_like(factor[0])
    needed, most = count_squarings(2 * (time.max() - 1)), (max_time - 1).bit_length()
    vector, log_scale, _, _ = loop.recur(squaring, (first, zero, step, zero), needed, most)
    return log_scale + jnp.log((vector[0] * end[:, None]).sum(0))


def _size(matrices: Array) -> Array:
    return jnp.maximum(matrices.sum((0, 1)), 1e-150)
