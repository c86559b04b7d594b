import dataclasses
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.analysis.checks.residuals import quantile_residuals
from rrdph_jax.results.fit import Posterior
from rrdph_jax.results.text import level_tables
from tests.analysis.test_residuals import MOVES, estimate_at, table
from tests.support.examples import small_table


def new_axes():
    return Figure().subplots()


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def posterior_near(fit):
    """Normal draws around a fit. The chains disagree about the fourth coefficient."""
    draws = fit.theta + np.random.default_rng(0).normal(0, 0.1, (2, 100, len(fit.theta)))
    draws[0, :, 3] += 1
    names = "family", "held", "theta", "n_obs", "reward_unit", "columns", "data", "log_likelihood"
    blank = dict.fromkeys(
        ["diverging", "n_steps", "energy", "mode_of_draw"], np.zeros((2, 100), int)
    )
    shared = {name: getattr(fit, name) for name in (*names, "fingerprint")}
    shared |= {"peaks": fit.theta[None], "peak_heights": np.zeros(1)}
    return Posterior(**shared, **blank, draws=draws, priors={}, cautions=["Mind the <priors>."])


@pytest.mark.parametrize("by", [None, "x"])
def test_survival_against_scipy_and_matrix_powers(small_fit, by):
    frame = pd.DataFrame(small_table()).assign(w=np.arange(400) % 3)
    data = rr.read_observations(frame, event="event", weights="w")
    lines = curves(rr.plot_survival(small_fit, data, by=by, ax=new_axes()))
    subjects, name = frame.loc[frame.index.repeat(frame.w)], "x = 1: " if by else ""
    subjects = subjects[subjects.x == 1] if by else subjects
    estimate = stats.ecdf(stats.CensoredData.right_censored(subjects.time, ~subjects.event))
    times, observed = lines[f"{name}Kaplan-Meier"]
    np.testing.assert_allclose(observed, estimate.sf.evaluate(times))
    expected = np.zeros(11)
    for x, share in subjects.x.value_counts(normalize=True).items():
        dist = small_fit.distribution({"x": x})
        moves = np.asarray(dist.transition)
        expected += [share * np.linalg.matrix_power(moves, t)[0].sum() for t in range(11)]
    np.testing.assert_allclose(lines[f"{name}fitted"], [np.arange(11), expected])


@pytest.mark.parametrize("n", [4, 700])
def test_rewards_are_compared_given_the_time_and_in_the_own_unit(small_fit, n):
    estimate = estimate_at(small_fit, rr.RRDPH([1.0], [[0.9]], rr.Geometric([1e-4])))
    estimate = dataclasses.replace(estimate, reward_unit=10.0)
    time = np.arange(1, n + 1) // 2 + 1
    reward = np.where(time == 2, np.nan, 1e5 * (time - 1))
    ax = rr.plot_rewards(estimate, table(time, reward, np.arange(n) % 2), ax=new_axes())
    (x, observed), (grid, fitted) = curves(ax).values()
    seen = ~np.isnan(reward)
    np.testing.assert_allclose(observed[1:], stats.ecdf(reward[seen]).cdf.evaluate(x[1:]))
    expected = stats.nbinom(time[seen, None], 1e-4).cdf(grid / 10).mean(0)
    np.testing.assert_allclose(fitted, expected, atol=1e-6 if n < 300 else 3e-3)


def test_levels_with_and_without_intervals(small_fit, monkeypatch):
    ax = rr.plot_levels(small_fit, ax=new_axes())
    design = np.array([[1, 1], [1, 2], [1, 3]])
    logits = design @ small_fit.params["reward"]
    errors = np.sqrt(np.diag(design @ small_fit.covariance.to_numpy()[4:, 4:] @ design.T))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(-logits))
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(ends, np.exp(np.outer(errors, [-1.96, 1.96]).T - logits).T, 1e-4)

    levels = small_fit.levels()
    levels.loc[3, ["mean_reward", "mean_reward_lower", "mean_reward_upper"]] = 0, np.nan, np.nan
    levels.loc[2, "mean_reward_upper"] = np.inf
    monkeypatch.setattr(level_tables, "levels", lambda *_: levels)
    ax = rr.plot_levels(small_fit, ax=new_axes())
    assert [line.get_xdata().tolist() for line in ax.lines] == [[1, 2], [3], [2]]
    assert ax.get_ylim()[1] < 1000


def test_path_of_a_subject_whose_levels_are_certain(small_fit):
    # Ending at step 2 is possible only by staying at level 1 and then leaving downward.
    frame = table([5, 2], [3, 4]).assign(x=1).set_axis(["a", "b"])
    ax = rr.plot_path(small_fit, frame, row="b", ax=new_axes())
    np.testing.assert_allclose(ax.images[0].get_array(), [[1, 1], [0, 0], [0, 0]], atol=1e-9)
    assert "ended at step 2, reward 4" in ax.get_title()
    with pytest.raises(rr.ParameterError, match="0 of the rows in use have the label 'c'"):
        rr.plot_path(small_fit, frame, row="c")


def test_convergence_of_a_fit_and_of_chains(small_fit):
    ax = rr.plot_convergence(small_fit)
    plt.close(ax.figure)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), small_fit.trace)
    posterior = posterior_near(small_fit)
    ax = rr.plot_convergence(posterior, ax=new_axes())
    assert ax.get_ylabel() == "escalation [x]"
    assert ax.get_title().startswith("Chains of the parameter with the largest R-hat")
    np.testing.assert_array_equal([x.get_ydata() for x in ax.lines], posterior.draws[..., 3])


def test_residuals_count_a_weight_of_two_as_two_rows(small_fit):
    frame = pd.DataFrame(small_table()).head(200).assign(w=2)
    data = rr.read_observations(frame, event="event", weights="w")
    lines = curves(rr.plot_residuals(small_fit, data, ax=new_axes()))
    residuals = quantile_residuals(small_fit, frame.loc[frame.index.repeat(2)])
    normal = stats.norm.ppf(np.arange(0.5, 400) / 400)
    np.testing.assert_allclose(lines["time"], [normal, np.sort(residuals.time)])
    np.testing.assert_allclose(lines["reward, given time"], [normal, np.sort(residuals.reward)])


def test_names_are_not_mathtext(small_fit):
    frame = pd.DataFrame(small_table()).rename(columns={"time": r"$\no{$"})
    frame["_plan"] = np.where(frame.x, "$5 to $^", None)
    data = rr.read_observations(frame, time=r"$\no{$", event="event")
    ax = rr.plot_survival(small_fit, data, by="_plan", ax=new_axes())
    ax.figure.savefig(io.BytesIO(), format="png")
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names[1::2] == ["_plan = $5 to $^: fitted", "_plan missing: fitted"]


def test_plots_that_make_no_sense_are_refused(small_fit):
    times_only = estimate_at(small_fit, rr.DPH([1.0, 0.0], MOVES))
    for plot in (rr.plot_rewards, rr.plot_levels):
        with pytest.raises(rr.ParameterError, match="DPH has no random rewards"):
            plot(times_only)
    with pytest.raises(rr.ParameterError, match="at most 10"):
        rr.plot_survival(small_fit, by="reward")
    with pytest.raises(rr.DataError, match="has a reward"):
        rr.plot_rewards(small_fit, table([1, 2], np.nan).assign(x=0))
    assert not plt.get_fignums()
