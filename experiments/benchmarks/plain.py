"""A plain engine for the paper's geometric model, as a baseline for accelerators. `python plain.py [REPLICATES]` runs the paper's study.

Every row is treated alike, with no plan, no sorting and no loop whose length follows the data. One forward pass gives each row's
log-probability and its own gradient, so the optimiser is Fisher scoring. It has no accuracy check and no fallback: it is no product.
"""

import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

jax.config.update("jax_enable_x64", True)
NODES, POINTS, SMALL = 48, 12, 24


def times(a, b):
    """Matrix products of arrays shaped (d, d, nodes)."""
    return sum(a[:, k, None] * b[None, k] for k in range(a.shape[1]))


def chain(moves, d):
    """The transitions and the two vectors that close a row: it ended, or it is censored."""
    stay, leave = jax.nn.sigmoid(moves[0]), jax.nn.sigmoid(-moves[0])
    up, down = leave * jax.nn.sigmoid(moves[1]), leave * jax.nn.sigmoid(-moves[1])
    transition = stay * np.eye(d) + up * np.eye(d, k=1) + down * np.eye(d, k=-1)
    return transition, down * np.eye(d)[0] + up * np.eye(d)[-1], transition.sum(1)


def saddle(transition, end, logits, t, y, bits):
    """The log radius r that minimises log G - y r, its distance to the first pole, the curvature, and log G there."""
    log_q, log_p = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    steps = jnp.arange(len(logits))
    used = steps + jnp.where(end > 0, abs(steps[:, None] - steps), jnp.inf).min(1) < t
    log_p = jnp.where(used, log_p, -jnp.inf)
    pole = -log_p.max()

    def zoom(carry, _):
        low, spacing = carry
        u = low + spacing * jnp.arange(POINTS)
        pays = jnp.exp(log_q)[:, None] / -jnp.expm1(log_p[:, None] + pole - jnp.exp(u))

        def square(state, bit):
            vector, log_vector, power, log_power = state
            size = power.sum((0, 1))
            power, log_power = power / size, log_power + jnp.log(size)
            vector = jnp.where(bit, times(vector, power), vector)
            return (vector, log_vector + bit * log_power, times(power, power), 2 * log_power), None

        first, zero = (np.eye(len(end))[0][:, None] * pays)[None], jnp.zeros(POINTS)
        (vector, log_g, _, _), _ = lax.scan(
            square, (first, zero, transition[..., None] * pays, zero), bits, unroll=True
        )
        height = log_g + jnp.log(end @ vector[0]) - y * (pole - jnp.exp(u))
        best = jnp.clip(height.argmin(), 1, POINTS - 2)
        left, middle, right = lax.dynamic_slice(height, [best - 1], [3])
        bend = jnp.maximum(left - 2 * middle + right, 1e-12)
        step = jnp.clip((left - right) / 2 / bend, -1, 1)
        gap = jnp.exp(u[best] + spacing * step)
        found = pole - gap, gap, bend / (spacing * gap) ** 2, middle + y * (pole - gap)
        return (u[best] - spacing, 2 * spacing / (POINTS - 1)), found

    low, high = jnp.log(0.3 / (y + 1)), jnp.log(jnp.log1p(t / y)) + 0.3
    found = lax.scan(zoom, (low, (high - low) / (POINTS - 1)), length=3)[1]
    return *(x[-1] for x in found), used


def nodes(t, y, gap, curvature):
    """z = r (1 + zeta), and weights such that P = r^-y Re sum(weight G(z)): a circle for small totals, a hyperbola for the rest."""
    n, half = np.arange(NODES), np.where(np.arange(NODES) == 0, 0.5, 1)
    scale = jnp.minimum(5 / jnp.sqrt(jnp.maximum(curvature, y * (1 + y / t))), 1.6 * jnp.expm1(gap))
    angle = 0.2 + 0.29 / (1 + t / 200) + 0.5 / t
    across, up = scale * jnp.sin(angle), scale * jnp.cos(angle)
    spacing = jnp.arcsinh(jnp.maximum(6, jnp.expm1(30 / jnp.maximum(y, SMALL)) / across)) / (
        NODES - 1
    )
    cosh, sinh = jnp.cosh(spacing * n), jnp.sinh(spacing * n)
    zeta = across * (cosh - 1) + 1j * up * sinh
    weight = (up * cosh - 1j * across * sinh) * half * spacing / np.pi / (1 + zeta)
    circle = np.expm1(-30 / (2 * NODES - 2) + 1j * np.pi * n / (NODES - 1))
    zeta, weight = (
        jnp.where(y < SMALL, circle, zeta),
        jnp.where(y < SMALL, half * half[::-1] / (NODES - 1), weight),
    )
    return zeta, weight * jnp.exp(-y * jnp.log1p(zeta))


def row(moves, logits, t, y, event, max_time):
    """A row's log-probability, and its derivatives by the two logits of the moves and by each level's reward logit."""
    d, bits = len(logits), (t - 1) >> np.arange((max_time - 1).bit_length())[::-1] & 1 == 1
    transition, ended, censored = chain(lax.stop_gradient(moves), d)
    aim = jnp.maximum(y, 0.5)
    r, gap, curvature, log_g, used = saddle(
        transition, jnp.where(event, ended, censored), lax.stop_gradient(logits), t, aim, bits[::-1]
    )
    zeta, weight = nodes(t, y, gap, curvature)

    def parts(moves, logits):
        transition, ended, censored = chain(moves, d)
        log_ratio = jnp.where(used, jax.nn.log_sigmoid(-logits) + r, -1.0)[:, None]
        pays = (
            (used * jax.nn.sigmoid(logits))[:, None]
            * jnp.exp(-log_g / t)
            / (-jnp.expm1(log_ratio) - jnp.exp(log_ratio) * zeta)
        )
        return pays[:, None] * transition[..., None], pays * jnp.where(event, ended, censored)[
            :, None
        ]

    # G = e_1 A^n v. The sum S of A^k v e_1 A^(n-1-k) is its derivative by A, and doubles along with the power.
    (a, v), back = jax.vjp(parts, moves, logits)

    def double(state, bit):
        power, slopes = state
        power, slopes = times(power, power), times(power, slopes) + times(slopes, power)
        stepped = times(a, power), times(a, slopes) + v[:, None] * power[:1]
        return jax.tree.map(partial(jnp.where, bit), stepped, (power, slopes)), None

    power, slopes = lax.scan(double, (np.eye(d)[..., None] + 0 * a, 0 * a), bits)[0]
    p = ((power[0] * v).sum(0) @ weight).real
    return jnp.log(p) + log_g - y * r, back(
        (slopes.swapaxes(0, 1) * weight / p, power[0] * weight / p)
    )


def scores(theta, x, t, y, event, max_time, d=4):
    """Each row's log-probability and gradient, with an intercept and a slope for the inertia, the escalation and the reward."""

    def one(x, t, y, event):
        design, levels = jnp.array([1, x]), np.c_[np.ones(d), np.arange(1, d + 1)]
        value, (moves, logits) = row(
            theta[:4].reshape(2, 2) @ design, levels @ theta[4:], t, y, event, max_time
        )
        return value, jnp.r_[jnp.outer(moves, design).ravel(), logits @ levels]

    return jax.vmap(one)(x, t, y, event)


def fit(theta, *data):
    """Fisher scoring, by the rows' own gradients. A step that loses is halved. Returns the estimates, their errors and the count of passes."""

    def advance(state):
        theta, value, step, information, _, count = state
        values, gradients = scores(theta + step, *data)
        outer, gradient, gained = gradients.T @ gradients, gradients.sum(0), values.sum() >= value
        onward = jnp.linalg.solve(outer, gradient)
        kept = theta + step, values.sum(), onward, outer, onward @ gradient
        return *jax.tree.map(
            partial(jnp.where, gained), kept, (theta, value, step / 2, information, 1.0)
        ), count + 1

    start = theta, -jnp.inf, 0 * theta, jnp.eye(len(theta)), 1.0, 0
    theta, _, _, information, _, count = lax.while_loop(
        lambda s: (s[4] > 1e-6) & (s[5] < 50), advance, start
    )
    return theta, jnp.sqrt(jnp.diag(jnp.linalg.inv(information))), count


def sample(key, theta, x, max_time, d=4):
    def visit(state, key):
        level, t, y = state
        u, running = jax.random.uniform(key, (3, len(x))), (level >= 1) & (level <= d)
        paid = jnp.floor(jnp.log1p(-u[0]) / jax.nn.log_sigmoid(-theta[4] - theta[5] * level))
        move = (u[1] > jax.nn.sigmoid(theta[0] + theta[1] * x)) * jnp.where(
            u[2] < jax.nn.sigmoid(theta[2] + theta[3] * x), 1, -1
        )
        return (level + running * move, t + running, y + running * paid), None

    level, t, y = lax.scan(
        visit,
        (jnp.ones(len(x), int), jnp.zeros(len(x), int), jnp.zeros(len(x))),
        jax.random.split(key, max_time),
    )[0]
    return t, y, (level < 1) | (level > d)


TRUTH, X = (
    np.array([-0.1, 0.2, 0.1, -0.25, -3.064788, 0.8675632]),
    np.resize([-10.0, 0, 5, 20], 1000),
)

if __name__ == "__main__":
    keys = jax.random.split(jax.random.key(1), int(sys.argv[1]) if sys.argv[1:] else 200)
    study = jax.jit(
        lambda keys: lax.map(
            lambda key: fit(TRUTH, X, *sample(key, TRUTH, X, 512), 512),
            keys,
            batch_size=min(len(keys), 200),
        )
    )
    for name in ("first", "again"):
        start = time.perf_counter()
        theta, errors, passes = jax.block_until_ready(study(keys))
        print(
            f"{name}: {time.perf_counter() - start:.2f} s for {len(keys)} replicates; passes {passes.mean():.1f}, at most {passes.max()};"
            f" coverage {(abs(theta - TRUTH) < 1.96 * errors).mean():.3f}"
        )
