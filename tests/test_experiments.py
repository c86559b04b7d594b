"""Each experiment runs at its quick size, and its results are what they must be at that size."""

import importlib
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy.special import logit, softmax
from scipy.stats import chi2

import rrdph_jax as rr
from experiments import common, inputs
from experiments.benchmarks import benchmark_gpu
from experiments.comparisons import backtest
from experiments.evidence import calibration, group_coverage, group_intercepts
from experiments.paper import reported
from experiments.run_all import SCRIPTS

FOLDERS = {
    name: folder for folder, name in (x.split(".") for x in (*SCRIPTS, "benchmarks.benchmark"))
}
SIMULATED = {
    "random_against_fixed",
    "toys",
    "regression",
    "calibration",
    "group_intercepts",
    "group_coverage",
    "new_laws",
    "schemes",
    "recovery",
    "forecast_coverage",
    "range_coverage",
    "false_alarms",
    "posterior_modes",
    "mixed_readings",
}
# Even at their quick size these take up to two minutes each.
LENGTHY = {
    "regression",
    "telco",
    "brecke",
    "goodness_of_fit",
    "methods",
    "telco_posterior",
    "group_intercepts",
    "benchmark",
}


def launch(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(folder)])
    common.launch(importlib.import_module(f"experiments.{FOLDERS[name]}.{name}").main)


def check_random_against_fixed(read):
    table = read("random_against_fixed")
    total = table.index.to_numpy()
    pays_one = 0.5 * (total == 1)
    np.testing.assert_allclose(table["random reward"], pays_one + 0.5 * 0.25 * 0.75**total)
    np.testing.assert_allclose(table["fixed reward"], pays_one + 0.5 * (total == 3), atol=1e-15)


def check_mixed_readings(read):
    table = read("mixed_readings", 3)
    assert (table.bias.abs() < 3.5 * table.std_error / np.sqrt(8)).all()
    assert table.coverage.mean() > 0.85


def check_histories(read):
    # Boosting's deviances are those of a good forecast, and readings help to come near them.
    best, row = (read("histories").loc[f"ICU days: {x}"] for x in ("histories", "totals"))
    assert 0.9 < best.ending < 1.15
    assert 0.85 < best.pay < min(row.pay, 1.3)
    assert best["residual SD"] == pytest.approx(1, abs=0.05)
    # Ventilation comes early in a stay. A guess that puts it late is worse than an even spread.
    real, guessed = (np.fromstring(row[x], sep=",") for x in ("real thirds", "thirds"))
    assert real[0] > 1 > real[2]
    assert guessed.mean() == pytest.approx(1, abs=0.03)
    assert np.sign(row.skill) == np.sign(guessed[0] - guessed[2])
    truth = pd.Series([3.0, 1, 2, 0], pd.MultiIndex.from_product([["a", "b"], [1, 2]]))
    guesses = truth, 0 * truth + 7, (truth + truth.groupby(level=0).transform("mean")) / 2
    assert [backtest.skill(x, truth) for x in guesses] == [1, 0, 0.75]


def check_several_rewards(read):
    # Boundaries bring most of the runs, which separate fits cannot know.
    (row,) = read("several_rewards").to_dict("records")
    assert row["lead"] > 3 * row["lead SE"] > 0


def check_forecast_coverage(read):
    # Of 20 portfolios, sound ranges would hold fewer once in 300 runs.
    (row,) = read("forecast_coverage", 2).to_dict("records")
    assert row["with a range"] == 20
    assert 0.55 <= row["80%"] < row["95%"] >= 0.8


def check_toys(read):
    # Every fit starts at 0.4, which is at least 0.1 from each truth.
    table = read("toys", 2)
    assert list(table.truth) == [0.5, 0.6, 0.3, 0.5, 0.6]
    assert (table.bias.abs() < 0.07).all()
    assert table.sd.between(1e-4, 0.15).all()


def check_regression(read):
    # Both bounds are over five standard errors of a mean of three fits of 100 rows.
    linear = read("regression_linear", 2)
    np.testing.assert_allclose(linear.truth, np.hstack(list(reported.TRUTH.values())))
    assert abs(linear.bias["inertia", "x"]) < 0.06
    free = read("regression_free", 2)
    assert free.truth["reward"].iloc[0] == pytest.approx(sum(reported.TRUTH["reward"]))
    assert abs(free.bias["reward"].iloc[0]) < 0.15
    assert (linear.sd > 0).all()


def check_published(table, published):
    """The paper's rows hold its coefficients, and ours have moved away from them."""
    columns = [f"{block} {term}" for block in ("inertia", "escalation") for term in ("b0", "b1")]
    for kind, coefficients in published.items():
        np.testing.assert_allclose(table.loc[f"{kind}, the paper's", columns], coefficients)
        assert not np.allclose(table.loc[kind, columns], coefficients)


def check_telco(read):
    table = read("telco")
    check_published(table, reported.TELCO)
    scores = table.log_likelihood
    assert scores["free, nearest the paper"] > scores["free"] - 1e-3
    expected = read("telco_expected", 2).expected_time
    observed = inputs.telco()[::40].groupby("long_contract").time.mean().to_numpy()
    for kind in ("linear", "free"):
        assert (expected[kind] / observed).between(0.5, 2).all()
        assert (expected[f"{kind}, censored"] > expected[kind]).all()


def check_brecke(read):
    table = read("brecke")
    check_published(table, reported.BRECKE)
    # The fits of all the rows score about -15.5 for each.
    assert (table.log_likelihood / len(inputs.brecke()[::5])).between(-22, -11).all()


def check_goodness_of_fit(read):
    for name in ("telco", "brecke"):
        scores = read(f"{name}_aic")
        assert list(scores.n_states) == [2]
        np.testing.assert_allclose(scores.aic, 2 * scores.n_params - 2 * scores.log_likelihood)
        # Even a poor fit gets the scale of the time about right.
        time = read(f"{name}_residuals").loc["time"]
        assert abs(time["mean"]) < 1
        assert 0.4 < time["sd"] < 2.5


def check_methods(read):
    table = read("methods", 2)
    for study in ("simulation", "telco"):
        assert list(table.loc[study].index) == ["plain EM", "accelerated EM", "L-BFGS", "NUTS"]
        # Each runs for three iterations, or for six draws in each of two chains.
        assert (table.evaluations[study] >= [3, 3, 3, 12]).all()
    assert table.reached_best["simulation", "plain EM"] == 0
    assert (table.seconds > 0).all()


def check_optima(read):
    (row,) = read("optima", 2).itertuples()
    assert row.converged
    assert abs(row.above_best_known) < 0.01


def check_telco_posterior(read):
    inertia = read("telco_posterior", 2).loc["inertia"]
    # The slope is 1.85 on all the rows, and has a standard error near 0.2 on these.
    assert inertia.mle.iloc[1] == pytest.approx(1.85, abs=1)
    assert (inertia.posterior_mean - inertia.mle).abs().between(1e-9, 1.5).all()


def check_posterior_modes(read):
    (row,) = read("posterior_modes", 2).itertuples()
    assert row.rising == pytest.approx(0.495, abs=0.05)
    assert row.worst_mean_in_sds < 0.15
    assert (row.modes, row.r_hat < 1.01, row.ess > 400) == (2, True, True)


def check_range_coverage(read):
    (row,) = read("range_coverage").to_dict("records")
    assert (row["coverage"], row["NaN"]) == (1, 0)
    assert row["on the boundary"] > 0


def check_false_alarms(read):
    (row,) = read("false_alarms", 2).to_dict("records")
    assert row["right"] <= 0.25
    assert row["wrong"] >= 0.75


def check_calibration(read):
    counts = read("calibration", 2).drop(columns=["p_value", "several_modes"]).to_numpy()
    assert counts.sum(1).tolist() == [1, 1, 1, 1]
    # The share of the posterior below each truth, by weighting draws from the prior.
    prior = calibration.PRIORS["one mode"]
    truth, rows = prior.truth_and_table(0)
    draws = np.random.default_rng(1).normal(prior.means, prior.spreads, (2000, 4))
    likelihood = rr.Likelihood(calibration.MODEL, rows)
    below = softmax(jax.lax.map(likelihood, calibration.blocks(draws))) @ (draws < truth)
    # The ranks are among 39 dependent draws, and each bin is an eighth wide.
    np.testing.assert_allclose((counts.argmax(1) + 0.5) / 8, below, atol=0.25)


def check_group_intercepts(read):
    table = read("group_intercepts")
    assert len(table) == 8
    assert table["median"].between(table.lower, table.upper).all()
    # Five draws need not find the truth, but the script's model must prefer it to a shuffle.
    truth = table.truth.to_numpy()
    group = np.repeat(np.arange(8), 60)
    subjects = rr.iem_distribution(truth[group], 0.5, rr.Bernoulli([0.2, 0.8]), logits=True)
    outcomes = np.column_stack(subjects.sample(jax.random.key(0)))
    others = {"mean": 0.3, "spread": 0.6, "escalation": 0.5, "reward": logit(np.array([0.2, 0.8]))}
    right, shuffled = (
        log_density(group_intercepts.model, (group, outcomes), {}, others | {"inertia": inertia})[0]
        for inertia in (truth, truth[::-1])
    )
    assert right > shuffled + 5


def check_group_coverage(read):
    (row,) = read("group_coverage", 3).to_dict("records")
    assert row["converged"] == 1
    assert min(row["inertia's effects"], row["reward's effects"]) > 0.85
    assert [row["inertia's spread"], row["reward's spread"]] == pytest.approx([0.5, 0.3], rel=0.3)
    # In each of these, a small group's likelihood has two peaks that nearly merge.
    tables = [group_coverage.replicate(600, [0.5, 0.3], seed)[0] for seed in (12, 18, 12)]
    assert rr.fit_many(group_coverage.MODEL, tables).converged.all()


def check_new_laws(read):
    table = read("new_laws", 3).loc["gamma"]
    assert (table.bias.abs() < 4 * table.std_error).all()
    (checks,) = read("new_laws_checks").itertuples()
    assert checks.em_largest_fall < 1e-9
    assert checks.em_largest_gap < 1e-4
    assert checks.reward_p_value > 1e-3


def check_schemes(read):
    inertia = read("schemes", 4).xs(("late entry", "inertia"), level=("scheme", "block"))
    scores = inertia.bias / inertia.std_error
    assert scores["ignored"].item() > 3 > abs(scores["declared"].item())


def check_collected(read):
    stays = read("hospital")
    assert stays["dead by day 10000"].is_monotonic_increasing
    assert (stays["dead by day 30"] < stays["dead by day 10000"]).all()
    assert read("injuries", 2).time_q50.between(5, 200).all()


def check_recovery(read):
    (found,) = read("recovery").itertuples()
    assert (found.law, found.frailty, found.reward_effects) == ("negative_binomial", True, "z")
    # Fitting 15 or so parameters to 200 rows costs about 15 / 400 nats a row.
    assert abs(found.lead_over_the_truth + 15 / 400) < 3 * found.std_error < 0.1


def check_comparison(read):
    (found,) = read("comparison").itertuples()
    # The score that an independent implementation of the two regressions gives.
    assert found.regressions == pytest.approx(-6.027, abs=1e-3)
    assert 2 * found.chosen_error < found.chosen_lead < 0.3
    assert found.chosen_lead > found.paper_lead
    assert read("comparison_forecasts", 2).time_coverage.between(0.8, 0.98).all()


def check_benchmark(read):
    assert (read("benchmark_gradient", 2).sweeps > 0).sum() == 2
    (found,) = read("benchmark_fits", 2).log_likelihood
    truth = {block: np.array(values) for block, values in reported.TRUTH.items()}
    at_truth = float(rr.Likelihood(reported.MODEL, reported.replicate(0))(truth))
    assert 0 < 2 * (found - at_truth) < chi2.isf(1e-4, 6)


# So few rows and draws cannot be expected to give sound fits.
@pytest.mark.filterwarnings("ignore::rrdph_jax.support.errors.FitWarning")
@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=pytest.mark.lengthy) if x in LENGTHY else x for x in FOLDERS],
)
def test_quick_runs(name, tmp_path, monkeypatch, request):
    if name not in SIMULATED:
        request.getfixturevalue("data_dir")
    launch(name, tmp_path, monkeypatch)

    def read(table, index_columns=1):
        return pd.read_csv(tmp_path / f"{table}.csv", index_col=list(range(index_columns)))

    check = globals()[f"check_{name}"]
    check(read)


def test_a_missing_file_says_where_to_get_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("RRDPH_DATA_DIR", str(tmp_path))
    with pytest.raises(SystemExit, match="2"):
        launch("telco", tmp_path, monkeypatch)
    assert f"{inputs.TELCO} is missing. Get it from" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_benchmark_for_a_card_runs_without_one(capsys):
    # The other two studies take the same code with another model or method.
    benchmark_gpu.main(["--seconds=1800", "check", "study", "rows", "readings", "fit", "nuts"])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("No GPU is in use")
    # The two schedules come to the same answers.
    for row in "rows", "readings", "fit":
        first = lines.index(benchmark_gpu.ROWS[row].title) + 2
        serial, parallel = (float(x.split()[-1].replace(",", "")) for x in lines[first : first + 2])
        assert parallel == pytest.approx(serial, abs=1e-3)


def test_the_benchmark_for_a_card_stops_at_its_deadline():
    machine = benchmark_gpu.Machine(seconds=0.1)
    assert not benchmark_gpu.time_row(machine, benchmark_gpu.ROWS["fit"], has_card=False)
