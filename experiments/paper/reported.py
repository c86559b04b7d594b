"""The simulation design and the published coefficients of Pauli and Futschik."""

import numpy as np
import pandas as pd

import rrdph_jax as rr

MODEL = rr.IEM(4, inertia="1 + x", escalation="1 + x", reward_model="linear")
TRUTH = {"inertia": [-0.1, 0.2], "escalation": [0.1, -0.25], "reward": [-3.064788, 0.8675632]}
X_VALUES = (-10, 0, 5, 20)

# Inertia's intercept and slope, then escalation's.
TELCO = {"linear": [0.40, 1.85, 0.63, 0.81], "free": [0.78, 1.35, 0.79, 1.82]}
BRECKE = {"linear": [-0.03, 0.31, 0.02, 0.20], "free": [-0.07, 0.31, 0.01, 0.20]}


def replicate(seed: int, rows: int = 1000) -> pd.DataFrame:
    """One data set of the regression study."""
    return rr.simulate(
        MODEL, TRUTH, {"x": np.random.default_rng(seed).choice(X_VALUES, rows)}, seed
    )


def from_published(
    model: rr.IEM, data: pd.DataFrame, published: list[float], **options: int | None
) -> rr.Fit:
    """The best rewards for the published coefficients, which come without theirs."""
    return rr.fit(
        model, data, fixed={"inertia": published[:2], "escalation": published[2:]}, **options
    )


def coefficient_table(fits: dict[str, rr.Fit]) -> pd.DataFrame:
    """For each fit: its coefficients of inertia and escalation, their errors, and its score."""
    rows = {}
    for name, fit in fits.items():
        table = fit.summary().loc[["inertia", "escalation"]]
        rows[name] = {"log_likelihood": fit.log_likelihood, "converged": fit.converged}
        for (block, term), row in table.iterrows():
            column = f"{block} {'b0' if term == 'Intercept' else 'b1'}"
            rows[name] |= {column: row.estimate, f"{column} se": row.std_error}
    return pd.DataFrame.from_dict(rows, orient="index")


def plot_rewards(fits: dict[str, rr.Fit], axes: list, unit: str) -> None:
    """Each level's reward probability, as the paper plots it, and its mean reward."""
    for (name, fit), marker in zip(fits.items(), "os^", strict=False):
        levels = fit.levels()
        axes[0].plot(levels.probability, marker=marker, label=name, alpha=0.8)
        axes[1].plot(levels.mean_reward, marker=marker, label=name, alpha=0.8)
    axes[0].set(yscale="log", ylabel="Reward probability q (1 pays nothing)")
    axes[1].set(ylabel=f"Mean {unit} a month")
    axes[1].yaxis.set_major_formatter("{x:,.0f}")
    for ax in axes:
        ax.set(xlabel="Level", xticks=levels.index)
    axes[1].legend(fontsize="small")
