"""`rrdph demo`: the paper's regression experiment, once."""

import numpy as np

import rrdph_jax as rr
from rrdph_jax.cli.endings import NOT_CONVERGED, SUCCESS
from rrdph_jax.cli.terminal import show
from rrdph_jax.results import tables

TRUTH = {"inertia": [-0.1, 0.2], "escalation": [0.1, -0.25], "reward": [-3.064788, 0.8675632]}
X_VALUES = (-10, 0, 5, 20)
_ROWS = 1000


def run_demo(seed: int, progress: bool | None) -> int:
    """Simulate, fit and print. Returns the exit status."""
    model = rr.IEM(4, inertia="1 + x", escalation="1 + x", reward_model="linear")
    show(f"Simulating {_ROWS:,} subjects with x drawn from {X_VALUES}, then fitting them.\n")
    x = np.random.default_rng(seed).choice(X_VALUES, _ROWS)
    subjects = rr.simulate(model, TRUTH, {"x": x}, seed)
    fit = rr.fit(model, subjects, seed=seed, progress=progress)
    table = fit.summary()[["estimate", "std_error", "lower", "upper"]]
    table.insert(0, "truth", fit.family.flatten(TRUTH))
    covered = table.truth.between(table.lower, table.upper).sum()
    lines = [
        *tables.model_lines(fit),
        f"Log-likelihood {fit.log_likelihood:.2f}, {fit.status}",
        "",
        tables.table_text(table.rename(columns={"lower": "2.5%", "upper": "97.5%"})),
        "",
        f"{covered} of the {len(table)} intervals hold the true value.",
        "To fit your own file, see: rrdph fit --help",
    ]
    show("\n".join(lines))
    return SUCCESS if fit.converged else NOT_CONVERGED
