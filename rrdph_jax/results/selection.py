"""The result of a search over models."""

import dataclasses
import re

import pandas as pd

from rrdph_jax.results.fit import Fit
from rrdph_jax.results.text import as_html

_SHORT_NAMES = {
    "n_states": "levels",
    "initial": "start",
    "move_model": "moves",
    "n_params": "k",
    "log_likelihood": "log-lik",
}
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
        fits: Those that were, by the table's index. Only the winner, and any that ties with it,
            has been taken to the full tolerance of `fit`.
        criterion: "aic", "bic" or "cv".
        interrupted: Whether Ctrl-C cut the search short.
        not_tried: The candidates and the steps that Ctrl-C or `max_seconds` left unfinished.
        alone: With several rewards, the search for each one alone, by its name. In `table`, each
            then has its own options, such as `law.cost`.

    Example:
        >>> choice = rr.select_model(table, ["x"], n_states=3, laws="geometric")
        >>> choice.fits[0] is choice.best
        True
    """

    best: Fit
    table: pd.DataFrame
    fits: dict[int, Fit]
    criterion: str
    interrupted: bool
    not_tried: tuple[str, ...] = ()
    alone: "dict[str, Selection]" = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Selection of {len(self.table)} candidates by {self.criterion}: {self.best!r}>"

    def __str__(self) -> str:
        text = self._short_table().to_string()
        return "\n".join([*(line.rstrip() for line in text.splitlines()), *self._notes()])

    def _repr_html_(self) -> str:
        lines = [f"{len(self.table)} candidates, by {self.criterion.upper()}", *self._notes()]
        return as_html(lines, {"The winner first": self._short_table()}) + self.best._repr_html_()

    def _short_table(self) -> pd.DataFrame:
        table = self.table
        endings = self.best.family.endings

        def of_each(option: str) -> pd.DataFrame:
            return table[[option + ending for ending in endings]]

        formulas = table[["inertia", "escalation"]].join(of_each("reward_effects")).fillna("1")
        counts = formulas.map(lambda text: str(0 if text == "1" else text.count(" + ") + 1))
        spacings = table.rungs.map(lambda rungs: "-".join(map(str, rungs or ())))
        means = of_each("reward_model").apply(
            lambda x: x.mask((x == "additive") & (spacings != ""), spacings)
        )
        shown = pd.DataFrame({"law": of_each("law").map(str).agg(",".join, axis=1)}).assign(
            n_states=table.n_states,
            means=means.agg(",".join, axis=1),
            frailty=of_each("frailty").map({True: "yes", False: "no"}.get).agg(",".join, axis=1),
            **table[["initial", "move_model"]],
            terms=counts.agg(",".join, axis=1),
            **table[["n_params", "log_likelihood"]],
            **{self.criterion: table.criterion},
            delta=table.delta,
            note=list(map(_note, table.is_paper, table.status)),
        )
        for name in ("n_params", "log_likelihood", self.criterion, "delta"):
            digits = 0 if name == "n_params" else 1
            shown[name] = shown[name].map(f"{{:.{digits}f}}".format).replace("nan", "")
        return shown.rename(columns=_SHORT_NAMES)

    def _notes(self) -> list[str]:
        notes = [_LEGEND]
        for ending in self.best.family.endings:
            if least := self.table["least_reward" + ending].max():
                pays = f"pays at least {least}{ending.replace('.', ' of ', 1)}"
                notes.append(f"Under poisson and negative_binomial, every visit {pays}.")
        if self.not_tried:
            notes.append(f"Not finished: {'; '.join(self.not_tried)}.")
        statuses = self.table.status.items()
        return notes + [f"{k}: {x}" for k, x in statuses if x.startswith(("failed", "not fitted"))]


def _note(is_paper: bool, status: str) -> str:
    clause = re.split("[:;]", status)[0]
    return ", ".join(["the paper's"] * is_paper + [clause] * (clause != "converged"))
