"""`core.forward` for any number of rewards, for many chains and starts at once.

    a[s, j, K, y_1, ..., y_m] = P(visit s is to level j, the rungs sum to K, the totals are y)

Rewards whose totals have a closed form share the ladder's axis K. Each other one has an axis of its
own, along which a visit pays as it does in `core`. Column y + 1 of such an axis is for the total y.
Column 0 is for a total that was not seen, and nothing is paid along it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rrdph_jax import core
from rrdph_jax.core import Chain
from rrdph_jax.fast.ladders import PLAIN, Arithmetic, convolve_floats
from rrdph_jax.fast.layout import Layout
from rrdph_jax.laws import Recursion

Cells = Float[Array, "d grids starts sums *totals"]


class Marks(NamedTuple):
    """Zeros, in which the log of a cell has useful derivatives, given the paths to that cell.

    Attributes:
        level: Its derivative is the chance that this visit was to this level.
        pay: Its derivative is what the visit is expected to pay of the first reward, if that has
            an axis.
    """

    level: Float[Array, "visits d grids"]
    pay: Float[Array, "visits grids"]


def joint_grid(
    held: Arithmetic,
    layout: Layout,
    chains: Chain,
    starts: Float[Array, "d #grids starts"],
    n_visits: int,
    widths: Sequence[int],
    marks: Marks | None = None,
) -> Float[Array, "visits d grids starts sums *totals"]:
    """The cells of each visit, for chains along a last axis and for totals below the `widths`.

    The chains' transitions may have a first axis of visits.
    """
    n_grids, n_sums = chains.exit.shape[-1], layout.span * n_visits + 1
    shape = (layout.n_states, n_grids, starts.shape[-1], n_sums, *(x + 1 for x in widths))

    def spread(values: Array) -> Array:
        return values.reshape(values.shape + (1,) * (len(shape) - values.ndim))

    nothing_paid = lax.broadcasted_iota(int, shape, 3) == 0
    for axis in range(4, len(shape)):
        nothing_paid &= lax.broadcasted_iota(int, shape, axis) <= 1
    transitions = chains.transition.reshape(-1, *chains.transition.shape[-3:])
    bands = held.of(jax.vmap(layout.bands)(transitions))
    pays = [
        _payer(held, layout.parts[k], chains.laws[k], width)
        for k, width in zip(layout.axes, widths, strict=True)
    ]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def visit(cells: Cells, own: tuple[Marks | None, Array | None]) -> tuple[Cells, Cells]:
        mark, moves = own[0], map(spread, bands[0] if own[1] is None else own[1])
        if mark is not None:
            cells = held.multiply(cells, spread(held.of_log(mark.level)))
        if layout.span:
            pairs = zip(cells, layout.line, strict=True)
            cells = jnp.stack([held.shifted(level, rung, axis=2) for level, rung in pairs])
        for axis, (k, pay) in enumerate(zip(layout.axes, pays, strict=True), start=4):
            unseen, totals = jnp.split(cells, [1], axis)
            paid = pay(totals, axis, 0.0 if k or mark is None else mark.pay)
            cells = jnp.concatenate([unseen, paid], axis)
        ways = map(held.multiply, (held.shifted(cells, k) for k in layout.offsets), moves)
        return functools.reduce(held.add, ways), cells

    first = jnp.where(nothing_paid, spread(held.of(starts)), held.zero)
    return lax.scan(visit, first, (marks, bands if layout.by_age else None), length=n_visits)[1]


def _payer(
    held: Arithmetic, part: Layout, law: Any, width: int
) -> Callable[[Cells, int, Any], Cells]:
    """A visit's pay along an axis, with the chance of paying y multiplied by exp(y tilt)."""
    if part.recursion is Recursion.GRID:
        return functools.partial(_by_steps, held, law)
    log_pmf = jax.vmap(lambda own: own.log_pmf_table(width), -1, 1)(law)
    return functools.partial(_by_convolution, held, jnp.maximum(log_pmf, core.LOG_ZERO))


def _by_steps(held: Arithmetic, law: Any, cells: Cells, axis: int, tilt: Any) -> Cells:
    """As in `core.bernoulli_grid` and `core.geometric_grid`."""
    plain, paying = map(held.of, law.steps())
    paying = held.multiply(paying, held.of_log(jnp.asarray(tilt)))

    def times(chance: Array, values: Array) -> Array:
        return held.multiply(jnp.expand_dims(chance, range(2, values.ndim)), values)

    if not law.is_unbounded:
        return held.add(times(plain, cells), times(paying, held.shifted(cells, 1, axis)))

    def next_total(one_less: Array, arriving: Array) -> tuple[Array, Array]:
        column = held.add(times(plain, arriving), times(paying, one_less))
        return column, column

    columns = jnp.moveaxis(cells, axis, 0)
    return jnp.moveaxis(
        lax.scan(next_total, jnp.full_like(columns[0], held.zero), columns)[1], 0, axis
    )


def _by_convolution(held: Arithmetic, log_pmf: Array, cells: Cells, axis: int, tilt: Any) -> Cells:
    """As in `core.convolution`."""
    d, n_grids, width = log_pmf.shape
    log_pmf = (log_pmf + jnp.asarray(tilt)[..., None] * jnp.arange(width)).reshape(-1, width)
    last = jnp.moveaxis(cells, axis, -1)
    rows = last.reshape(d * n_grids, -1, width)
    if held is PLAIN:
        paid = convolve_floats(jnp.exp(log_pmf)[:, None], rows)
    else:
        paid = jax.vmap(core.convolve, (None, 1), 1)(log_pmf, rows)
    return jnp.moveaxis(paid.reshape(last.shape), -1, axis)
