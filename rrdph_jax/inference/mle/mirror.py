"""With a free start, an IEM turned upside down is the same distribution. Fits keep it upright."""

import numpy as np

from rrdph_jax.inference.mle.holding import nearest
from rrdph_jax.models.family import chain_shares
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.predictors import Sizes
from rrdph_jax.models.setup import Setup


def upright(setup: Setup, theta: np.ndarray) -> np.ndarray:
    """The mirror image of theta if its bottom level pays more than its top, and else theta itself.

    Known exits, uneven rungs, fixed values or a formula without an intercept may leave it no image.
    """
    link = setup.link
    if not isinstance(link, IEMLink) or link.initial is None or not np.isfinite(theta).all():
        return theta
    steps = np.diff(link.layout.rungs or (0,))
    if setup.data.sides.any() or not np.array_equal(steps, steps[::-1]):
        return theta
    linear = {name: np.asarray(own.linear(theta)) for name, own in link.predictors.items()}
    if isinstance(link.reward, Sizes):
        n_means = link.reward.kinds.count("means")
        sign = 1
    else:
        n_means = link.layout.n_states
        sign = link.layout.law.effect_sign
    bottom, top = linear["reward"][0, [0, n_means - 1]]
    if sign * bottom <= sign * top:
        return theta

    means, others = np.hsplit(linear["reward"], [n_means])
    image = {
        "inertia": linear["inertia"][:, ::-1],
        "escalation": -linear["escalation"][:, ::-1],
        "reward": np.hstack([means[:, ::-1], others]),
        "initial": linear["initial"][:, ::-1] - linear["initial"][:, -1:],
    }
    turned = nearest(setup, theta, image)
    shares = chain_shares(setup.chain, setup.data)
    misses = [
        own.as_cells(own.linear(turned) - image[x], shares) for x, own in link.predictors.items()
    ]
    return turned if np.abs(np.concatenate(misses)).max() < 1e-6 else theta
