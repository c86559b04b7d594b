"""A small model and its data, shared so that its programs compile once."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.simulate import draw_subjects
from rrdph_jax.support.runs import Runs

SMALL_MODEL = rr.IEM(3, inertia="1 + x", escalation="1 + x", reward_model="linear")
SMALL_TRUTH = {"inertia": [0.2, 0.6], "escalation": [0.4, -0.7], "reward": [-2.0, 0.9]}


def small_table(seed=0, n=400):
    """Columns x (0 or 1), time, reward and event. Watching stops after 10 visits."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, n)
    nu, eta = (SMALL_TRUTH[b][0] + SMALL_TRUTH[b][1] * x for b in ("inertia", "escalation"))
    law = rr.Geometric(logits=np.polyval(SMALL_TRUTH["reward"][::-1], [1, 2, 3]))
    dist = rr.iem_distribution(nu, eta, law, logits=True)
    time, (reward,), event, _ = draw_subjects([dist], np.full(n, 10), rng)
    return {"x": x, "time": time, "reward": reward, "event": event}


RICH_MODEL = rr.IEM(
    3,
    inertia="1 + x",
    law="negative_binomial",
    reward_effects="z",
    frailty=True,
    initial="free",
    move_model="linear",
)
RICH_TRUTH = {
    "inertia": [0.3, 0.6],
    "inertia_levels": [0.3],
    "escalation": [0.4],
    "escalation_levels": [-0.3],
    "initial": [-0.5, -0.8],
    "reward": [1.5, 4.0],
    "reward_effects": [0.4],
    "dispersion": [0.7],
    "frailty": [-2.8],
}


def rich_table(seed=0, n=500):
    """Like `small_table`, with a second covariate z that takes three values."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.integers(0, 2, n), "z": rng.integers(-1, 2, n)})
    family = IEMFamily.train(RICH_MODEL, frame)
    dist = family.distribution(family.flatten(RICH_TRUTH), family.held(None), frame)
    time, (reward,), event, _ = draw_subjects([dist], np.full(n, 12), rng)
    return frame.assign(time=time, reward=reward, event=event)


def bills(seed, n=60):
    """A reading at each step. A step ends a life with probability 0.15, and pays 6 on average."""
    rng = np.random.default_rng(seed)
    life, watched = rng.geometric(0.15, n), rng.integers(2, 11, n)
    steps = Runs(np.minimum(life, watched))
    who, time = steps.owner, steps.place + 1
    columns = {"time": time, "reward": rng.poisson(6, len(who)), "event": time == life[who]}
    return pd.DataFrame({"id": [f"s{k}" for k in who], **columns})
