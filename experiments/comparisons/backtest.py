"""Forecasts from histories: the panels, the scores, and gradient boosting as the rival.

Each step at which a held-out subject was still running is an *origin*. From it are forecast whether
the subject ends within three more steps, and what it pays in them. The rival needs scikit-learn.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from experiments import inputs

HORIZON = 3
# Longer lives are censored at the first, and the paths of those under the second are not scored.
LONGEST, SHORTEST = 60, 4


class Panel(NamedTuple):
    """A file with a row for each step of each subject, and the covariates that all models get."""

    name: str
    covariates: list[str]

    def split(self, *others: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Two thirds of the subjects to fit, and the held-out third, with any `others` columns."""
        panel = pd.read_csv(inputs.find(f"panels/{self.name}.csv")).sort_values(["id", "time"])
        is_last = panel.time == panel.groupby("id").time.transform("max")
        panel["event"] = (panel.event == 1) & is_last
        columns = ["id", "time", "reward", "event", *self.covariates, *others]
        panel = panel.loc[panel.time <= LONGEST, columns].reset_index(drop=True)
        ids = np.random.default_rng(0).permutation(np.sort(panel.id.unique()))
        held_out = panel.id.isin(ids[: len(ids) // 3])
        return panel[~held_out], panel[held_out]


PANELS = {
    "ICU days": Panel("icu_days", ["age", "male"]),
    "Baseball seasons": Panel("mlb_seasons", ["debut_age", "bats_left", "pitcher"]),
    "Storm steps": Panel("storm_steps", ["start_latitude"]),
    "Cricket balls": Panel("cricket_balls", ["opener", "second_innings"]),
    "Readmission months": Panel("readmission_months", ["chemo", "male", "dukes"]),
}


def totals(panel: pd.DataFrame) -> pd.DataFrame:
    """Each subject's last row, with its total as the reward."""
    last = panel.assign(reward=panel.groupby("id").reward.cumsum()).groupby("id").tail(1)
    return last.set_index(last.id.rename(None))


def origins(panel: pd.DataFrame) -> pd.DataFrame:
    """The rows from which a forecast can be checked, with what was known and what followed."""
    by = panel.groupby("id")
    total, last, ended = by.reward.cumsum(), by.time.transform("max"), by.event.transform("max")
    paid_at = panel.time.where(panel.reward > 0).groupby(panel.id).ffill().fillna(0)
    rows = panel.assign(
        total=total,
        mean=total / panel.time,
        before=by.reward.shift(),
        most=by.reward.cummax(),
        quiet=panel.time - paid_at,
        recent=(total - total.groupby(panel.id).shift(3).fillna(0)) / np.minimum(panel.time, 3),
        ends=ended & (last <= panel.time + HORIZON),
        pays=sum(by.reward.shift(-k).fillna(0) for k in range(1, HORIZON + 1)),
    )
    return rows[(panel.time < last) & (ended | (panel.time + HORIZON <= last))]


def pasts(panel: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """For each origin, the readings up to it, as a running subject with the origin's label."""
    now = rows[["id", "time"]].rename(columns={"time": "now"}).reset_index(names="origin")
    pairs = now.merge(panel, on="id")
    return pairs[pairs.time <= pairs.now].assign(event=False)


def deviances(rows: pd.DataFrame, end_probability: Any, expected_pay: Any) -> pd.DataFrame:
    """For each origin: Bernoulli's deviance of the ending, and Poisson's of the pay."""
    chance = np.clip(end_probability, 1e-6, 1 - 1e-6)
    mean = np.maximum(expected_pay, 1e-3 * rows.pays.mean())
    ending = -2 * np.log(np.where(rows.ends, chance, 1 - chance))
    pay = 2 * (xlogy(rows.pays, rows.pays / mean) - rows.pays + mean) / rows.pays.mean()
    return pd.DataFrame({"ending": ending, "pay": pay}, index=rows.index)


def boosted(train: pd.DataFrame, scored: pd.DataFrame, covariates: list[str]) -> pd.DataFrame:
    """The rival's deviances at the origins `scored`. It stops early, by a split of the subjects."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
    from sklearn.model_selection import GroupShuffleSplit

    known = ["time", "total", "mean", *covariates, "reward", "before", "recent", "most", "quiet"]
    fitted = origins(train)
    splitter = GroupShuffleSplit(1, test_size=0.25, random_state=0)
    inner, outer = next(splitter.split(fitted, groups=fitted.id))
    x, new = fitted[known].to_numpy(float), scored[known].to_numpy(float)

    def trained(kind: Any, y: np.ndarray, **options: Any) -> Any:
        options |= {"learning_rate": 0.05, "max_depth": 4, "min_samples_leaf": 30}
        trial = kind(max_iter=400, early_stopping=True, **options)
        trial.fit(x[inner], y[inner], X_val=x[outer], y_val=y[outer])
        return kind(max_iter=max(trial.n_iter_ - 10, 5), early_stopping=False, **options).fit(x, y)

    ending = trained(HistGradientBoostingClassifier, fitted.ends.to_numpy(int))
    pay = trained(HistGradientBoostingRegressor, fitted.pays.to_numpy(), loss="poisson")
    return deviances(scored, ending.predict_proba(new)[:, 1], pay.predict(new))


def ratio(
    ours: pd.DataFrame, theirs: pd.DataFrame, rows: pd.DataFrame
) -> tuple[pd.Series, pd.Series]:
    """Our mean deviances over theirs, and the standard errors of those, by subject."""
    ours, theirs = (x.groupby(rows.id).sum(skipna=False) for x in (ours, theirs))
    share = ours.sum(skipna=False) / theirs.sum()
    return share, (ours - share * theirs).std() * len(ours) ** 0.5 / theirs.sum()


def over_own_mean(rewards: pd.Series) -> pd.Series:
    """Each step's reward over the mean of its life."""
    return rewards / rewards.groupby(level=0).transform("mean")


def skill(guess: pd.Series, truth: pd.Series) -> float:
    """1 for the truth, and 0 for an even spread of each total over its life."""
    guess, truth = (over_own_mean(x).to_numpy() for x in (guess, truth))
    return 1 - np.sum((guess - truth) ** 2) / np.sum((1 - truth) ** 2)


def by_third(rewards: pd.Series) -> str:
    """The mean of `over_own_mean` in each third of life."""
    lives = rewards.groupby(level=0)
    third = (3 * (lives.cumcount() + 0.5) / lives.transform("size")).astype(int)
    return ", ".join(f"{x:.2f}" for x in over_own_mean(rewards).groupby(third).mean())
