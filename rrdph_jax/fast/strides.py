"""Strides along the reward axis, for laws whose recursion is the same at every reward.

A grid of width B, started from the identity, gives the effect of B reward units. With w[s, b] the
probability of being inside a visit, s visits and b units after the start,

    K[s] = w[s, B-1] paying          H[s, b] = (w[s, b] plain) . end
    c[m+1, s] = sum_r c[m, r] K[s-r]                 from c[0, 0] = initial
    P(time, m B + b) = sum_s c[m, s] . H[time-1-s, b]
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rrdph_jax.core import Chain
from rrdph_jax.fast.grid import sweep
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.fast.loops import Loop


def stride_probabilities(
    layout: Layout,
    loop: Loop,
    rows_at_once: int,
    chain: Chain,
    rows: Rows,
    max_time: int,
    stride: int,
    n_strides: int,
) -> Float[Array, " rows"]:
    """The probabilities of `rows` under one chain, for rewards below stride * n_strides."""
    d = layout.n_states
    kernel, tails = _one_stride(layout, loop, chain, max_time, stride)
    lag = jnp.arange(max_time) - jnp.arange(max_time)[:, None]
    toeplitz = jnp.where(lag[..., None, None] >= 0, kernel[jnp.abs(lag)], 0.0)
    toeplitz = toeplitz.transpose(0, 2, 1, 3).reshape(max_time * d, max_time * d)

    def take_stride(c: Array, _: None) -> tuple[Array, Array]:
        return c @ toeplitz, c

    first = jnp.pad(chain.initial, (0, (max_time - 1) * d))
    _, heads = lax.scan(take_stride, first, length=n_strides)
    # Reversed in time and padded, so that a row's terms are one contiguous slice.
    tails = jnp.pad(tails[:, :, ::-1].reshape(2, stride, -1), ((0, 0), (0, 0), (0, max_time * d)))

    @jax.checkpoint
    def join(row: Rows) -> Array:
        corner = (row.event.astype(int), row.reward % stride, (max_time - row.time) * d)
        tail = lax.dynamic_slice(tails, corner, (1, 1, max_time * d))
        return jnp.sum(heads[row.reward // stride] * tail.ravel())

    return lax.map(join, rows, batch_size=min(rows_at_once, rows.time.size))


def _one_stride(
    layout: Layout, loop: Loop, chain: Chain, max_time: int, stride: int
) -> tuple[Float[Array, "time d d"], Float[Array, "2 stride time d"]]:
    """K, and H for censored and for ended rows."""
    identity = jnp.pad(jnp.eye(layout.n_states)[..., None], ((0, 0), (0, 0), (0, stride - 1)))
    slots = jax.tree.map(lambda x: x[..., None], chain)
    _, leaving = sweep(layout, loop, slots, identity, max_time + stride - 1)
    plain, paying = chain.law.steps()
    kernel = leaving[stride - 1 :, :, :, -1].swapaxes(1, 2) * (paying / plain)
    ends = jnp.stack([chain.transition.sum(1), chain.exit])
    skewed = jnp.einsum("kjib,ej->ebki", leaving, ends)
    units = jnp.arange(stride)[:, None]
    return kernel, skewed[:, units, units + jnp.arange(max_time)]
