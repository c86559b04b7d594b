"""The result of a search over models."""

import dataclasses
import re

import pandas as pd

from rrdph_jax.results.fit import Fit

_SHORT_NAMES = {"n_states": "levels", "initial": "start", "move_model": "moves", "n_params": "k"}
_LEGEND = "terms: those in the inertia, the escalation and the reward. k: the parameters."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The candidates that `select_model` tried, and the best. Printing it gives a short table.

    Attributes:
        best: The winner's fit.
        table: A row for each candidate, the winner first and the others from best to worst. It has
            the arguments of `IEM`, then `n_params`, `log_likelihood`, `aic`, `bic`, `criterion`
            (lower is better), `delta` (from the winner's), `is_paper`, `status` and `seconds`.
            A candidate that was not fitted to all the rows has no scores.
        fits: Those that were, by the table's index. Only the winner has been taken to the full
            tolerance of `fit`.
        criterion: "aic", "bic" or "cv".
        interrupted: Whether Ctrl-C cut the search short.
    """

    best: Fit
    table: pd.DataFrame
    fits: dict[int, Fit]
    criterion: str
    interrupted: bool

    def __repr__(self) -> str:
        return f"<Selection of {len(self.table)} candidates by {self.criterion}: {self.best!r}>"

    def __str__(self) -> str:
        table = self.table
        formulas = table[["inertia", "escalation", "reward_effects"]].fillna("1")
        counts = formulas.map(
            lambda formula: str(0 if formula == "1" else formula.count(" + ") + 1)
        )
        spacings = table.rungs.map(lambda rungs: "-".join(map(str, rungs or ())))
        shown = table[["law", "n_states"]].assign(
            means=spacings.where(spacings != "", table.reward_model),
            frailty=table.frailty.map({True: "yes", False: "no"}),
            **table[["initial", "move_model"]],
            terms=counts.agg(",".join, axis=1),
            **table[["n_params", "log_likelihood"]],
            **{self.criterion: table.criterion},
            delta=table.delta,
            note=list(map(_note, table.is_paper, table.status)),
        )
        text = shown.rename(columns=_SHORT_NAMES).to_string(
            float_format="{:.1f}".format, na_rep="", formatters={"k": "{:.0f}".format}
        )
        legend = _LEGEND
        if least := table.least_reward.max():
            legend += f"\nUnder poisson and negative_binomial, every visit pays at least {least}."
        reasons = [f"{k}: {x}" for k, x in table.status.items() if re.match("failed|not f", x)]
        return "\n".join([*(line.rstrip() for line in text.splitlines()), legend, *reasons])


def _note(is_paper: bool, status: str) -> str:
    clause = re.split("[:;]", status)[0]
    return ", ".join(["the paper's"] * is_paper + [clause] * (clause != "converged"))
