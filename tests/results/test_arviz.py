"""What ArviZ makes of a posterior. The draws are a fit's normal ones, so nothing is sampled."""

import dataclasses
import datetime
import importlib.metadata
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray
from numpyro.distributions import Normal
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.analysis.estimates.fitted_model import FittedModel
from rrdph_jax.inference.bayes.priors import describe_priors, make_priors
from rrdph_jax.models.setup import set_up
from rrdph_jax.results.arviz_export import ANNOUNCEMENT, row_labels
from rrdph_jax.results.fit import Posterior
from rrdph_jax.results.storage.digests import fingerprint
from rrdph_jax.support.errors import ignoring
from tests.support.examples import SMALL_MODEL, small_table

with ignoring(FutureWarning, ANNOUNCEMENT):
    import arviz

needs_version_1 = pytest.mark.skipif(
    importlib.metadata.version("arviz").startswith("0."), reason="needs ArviZ 1.x"
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto|shape parameter)")
SAVED = Path(__file__).parents[1] / "saved" / "posterior-v1.json"


def posterior_of(fit, draws=60, table=None):
    shared = {field.name: getattr(fit, field.name) for field in dataclasses.fields(FittedModel)}
    if table is not None:
        weights = "w" if "w" in table else None
        setup = set_up(SMALL_MODEL, rr.read_observations(table, event="event", weights=weights))
        shared |= {"data": setup.data, "fingerprint": fingerprint(setup)}
    return Posterior(
        **shared,
        draws=fit.theta_draws(2 * draws).reshape(2, draws, -1),
        diverging=np.zeros((2, draws), bool),
        n_steps=np.ones((2, draws), int),
        energy=np.zeros((2, draws)),
        mode_of_draw=np.zeros((2, draws), int),
        peaks=fit.theta[None],
        peak_heights=np.zeros(1),
        log_likelihood=fit.log_likelihood,
        priors={},
        cautions=[],
    )


def through_netcdf(exported, folder):
    exported.to_netcdf(folder / "posterior.nc")
    return arviz.from_netcdf(folder / "posterior.nc")


def dataset(exported, group):
    found = exported[group]
    return found if isinstance(found, xarray.Dataset) else found.to_dataset()


@pytest.fixture(scope="module")
def exported(small_fit):
    return posterior_of(small_fit).to_arviz(seed=2**64 + 5)


def test_diagnostics_are_those_of_arviz(small_fit, exported, tmp_path):
    posterior = posterior_of(small_fit)
    posterior.save(tmp_path / "posterior.json")
    for table in (posterior.summary(), rr.load(tmp_path / "posterior.json").summary()):
        for column, function in (("r_hat", arviz.rhat), ("ess", arviz.ess)):
            wanted = function(exported)
            for block in posterior.params:
                np.testing.assert_allclose(table.loc[block, column], wanted[block], rtol=1e-6)


def test_one_chain_that_drifts_is_caught(small_fit):
    posterior = posterior_of(small_fit, draws=400)
    steady = dataclasses.replace(posterior, draws=posterior.draws[:1])
    assert steady.summary().r_hat.max() < 1.03
    drifting = dataclasses.replace(steady, draws=steady.draws + np.linspace(0, 2, 400)[:, None])
    assert drifting.summary().r_hat.min() > 1.2


def test_a_saved_posterior_keeps_the_diagnostics_it_had():
    posterior = rr.load(SAVED)
    assert posterior.status == (
        "not reliable: R-hat reaches 1.168, above 1.01; the effective sample size is 64, below 200"
    )
    table = posterior.summary()
    np.testing.assert_allclose(table.r_hat[:3], [0.99164219, 1.05933691, 1.00055092])
    np.testing.assert_allclose(table.ess[-2:], [63.55679216, 65.14173516])


DAYS = pd.date_range("2024-03-30", periods=3)
INDEXES = {
    "multi": (pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]), ["('a', 1)", "('a', 2)"]),
    "tuples": (pd.Index([(1, 2), (3,)], tupleize_cols=False), ["(1, 2)", "(3,)"]),
    "naive": (DAYS, DAYS),
    "zoned": (DAYS.tz_localize("UTC").tz_convert("Europe/Rome"), DAYS),
    "ancient": (
        pd.Index(np.array(["1500-01-01"], "datetime64[s]")),
        ["1500-01-01 00:00:00"],
    ),
    "no time": (pd.DatetimeIndex(["2024-01-01", None]), ["2024-01-01 00:00:00", "NaT"]),
    "dates": (pd.Index([datetime.date(2024, 1, 2)]), ["2024-01-02"]),
    "durations": (DAYS - DAYS[0], DAYS - DAYS[0]),
    "periods": (pd.period_range("2024-01", periods=2, freq="M"), ["2024-01", "2024-02"]),
    "intervals": (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    "categories": (pd.CategoricalIndex(["é", "b"]), ["é", "b"]),
    "categories of numbers": (pd.CategoricalIndex([7, 3]), [7, 3]),
    "mixed": (pd.Index([1, "b", None, 2.5]), ["1", "b", "None", "2.5"]),
    "alike as text": (pd.Index([1, "1"]), [0, 1]),
    "repeated": (pd.Index([5, 5]), [0, 1]),
    "nullable": (pd.Index([4, 2], dtype="Int64"), [4, 2]),
    "nullable with a gap": (pd.Index([4, None], dtype="Int64"), ["4", "<NA>"]),
    "arrow": (pd.Index([4, 2], dtype=pd.ArrowDtype(pa.int32())), [4, 2]),
    "truths": (pd.Index([True, False]), [True, False]),
    "huge": (pd.Index([10**20, 1]), ["100000000000000000000", "1"]),
    "odd text": (pd.Index(["", "a\0b", "\udce9"], dtype=object), ["", r"a\0b", r"\udce9"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_is_read_back_the_same(kind, tmp_path):
    index, wanted = INDEXES[kind]
    written = xarray.Dataset(coords={"row": row_labels(index)})
    np.testing.assert_array_equal(written.row, wanted)
    written.to_netcdf(tmp_path / "rows.nc", engine="h5netcdf")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "rows.nc"), written)


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([["north", "south"], range(200)]),
        pd.date_range("2024-01-01", periods=400, tz="UTC"),
    ],
    ids=["multi", "zoned"],
)
def test_a_whole_export_is_read_back_the_same(small_fit, index, tmp_path):
    written = posterior_of(small_fit, 2, pd.DataFrame(small_table(), index)).to_arviz()
    read = through_netcdf(written, tmp_path)
    for group in ("posterior", "log_likelihood", "posterior_predictive", "constant_data"):
        xarray.testing.assert_equal(dataset(read, group), dataset(written, group))


def test_weights_become_subjects(small_fit, exported):
    weights = np.r_[3, 0, np.ones(398)]
    posterior = posterior_of(small_fit, table=small_table() | {"w": weights})
    found = posterior.to_arviz(thin=60).log_likelihood["outcomes"][0, 0]
    wanted = exported.log_likelihood["outcomes"].values[0, 0].repeat(weights.astype(int))
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


@pytest.mark.parametrize(
    ("weight", "error", "message"),
    [
        (1.5, rr.DataError, "whole numbers"),
        (1e4, rr.LimitError, "Pass thin="),
        (1e9, rr.LimitError, "no thinning"),
    ],
)
def test_weights_that_cannot_become_subjects(small_fit, weight, error, message):
    posterior = posterior_of(small_fit, table=small_table() | {"w": np.full(400, weight)})
    with pytest.raises(error, match=message):
        posterior.to_arviz()


@pytest.mark.parametrize("seed", [-1, 0.5])
def test_a_bad_seed_is_named(small_fit, seed):
    with pytest.raises(rr.ParameterError, match="seed"):
        posterior_of(small_fit).to_arviz(seed=seed)


def test_the_released_names(exported, small_data):
    np.testing.assert_array_equal(exported.constant_data["event"], small_data.event)
    np.testing.assert_array_equal(exported.observed_data["reward"], small_data.reward)
    assert exported.posterior_predictive["time"].max() == small_data.time.max()
    named = arviz.loo(exported, var_name="outcomes")
    assert str(named) == str(arviz.loo(exported))


def test_filters_that_others_change_meanwhile_stay_changed():
    before = list(warnings.filters)
    with ignoring(FutureWarning, ANNOUNCEMENT):
        warnings.warn("\nArviZ is undergoing a major refactor", FutureWarning, stacklevel=1)
        warnings.filterwarnings("ignore", "set by another thread")
    assert warnings.filters[0][1].pattern == "set by another thread"
    assert warnings.filters[1:] == before


@pytest.mark.slow
def test_diagnostics_import_no_plotting_and_change_no_filter():
    code = (
        "import sys, warnings, numpy as np, scipy.stats\n"
        "from rrdph_jax.inference.bayes.convergence import r_hat_and_ess\n"
        "assert 'arviz_stats' not in sys.modules\n"
        "before = list(warnings.filters)\n"
        "r_hat_and_ess(np.random.default_rng(0).normal(size=(2, 50, 1)))\n"
        "assert warnings.filters == before and 'matplotlib.pyplot' not in sys.modules\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@needs_version_1
def test_survival_curves_allow_for_censoring(exported, small_data):
    censored = stats.CensoredData.right_censored(small_data.time, ~small_data.event)
    steps = np.arange(1, 11)
    wanted = stats.ecdf(censored).sf.evaluate(steps)
    assert wanted[-1] > 0.2
    np.testing.assert_allclose(arviz.kaplan_meier(exported, "time")["time"][1], wanted)
    curves = arviz.generate_survival_curves(exported, "time", "survival_predictive", 30)["time"]
    times = curves.sel(plot_axis="x").values
    heights = curves.sel(plot_axis="y").values
    drawn = [np.where(times <= step, heights, 1).min(1).mean() for step in steps]
    np.testing.assert_allclose(drawn, wanted, atol=0.05)
    arviz.plot_ppc_censored(
        exported, var_names="time", group="survival_predictive", num_samples=3, backend="none"
    )


@needs_version_1
def test_the_checks_by_loo_run(exported, small_data, tmp_path):
    read = through_netcdf(exported, tmp_path)
    pit = arviz.loo_pit(read)
    for name in ("time", "reward"):
        assert stats.kstest(pit[name], "uniform").pvalue > 1e-3
    assert arviz.loo_score(read).mean == arviz.loo_score(read, var_name="time").mean
    assert np.isfinite(arviz.loo_score(read, var_name="reward").mean)
    # The covariate explains little, so the error is about the outcome's own spread.
    assert arviz.loo_metrics(read).mean == pytest.approx(small_data.time.std(), rel=0.1)
    read["log_likelihood"] = read.log_likelihood.to_dataset().reset_coords()
    error = arviz.loo_metrics(read, var_name="reward").mean
    assert error == pytest.approx(small_data.reward.std(), rel=0.1)


def test_the_prior_groups(small_fit):
    priors = {"reward": Normal(np.array([-2.0, 0.9]), 1e-3)}
    words = describe_priors(make_priors(set_up(SMALL_MODEL, small_fit.data), priors))
    loaded = dataclasses.replace(posterior_of(small_fit, draws=10), priors=words)
    with pytest.raises(rr.ParameterError, match=r"to_arviz\(prior=priors\)"):
        loaded.to_arviz(prior=True)
    found = loaded.to_arviz(prior=priors)
    np.testing.assert_allclose(found["prior"]["reward"].mean(("chain", "draw")), [-2, 0.9], 1e-2)
    assert found["prior"]["inertia"].std() > 1
    assert found["prior_predictive"]["time"].shape == found["posterior_predictive"]["time"].shape
    kept = dataclasses.replace(loaded, given_priors=priors).to_arviz(prior=True)
    assert kept["prior_predictive"]["reward"].equals(found["prior_predictive"]["reward"])


@pytest.mark.slow
def test_rewards_are_exported_under_names_that_netcdf_allows(tmp_path):
    rng = np.random.default_rng(0)
    time = rng.geometric(0.4, 40)
    rewards = {name: rng.poisson(2 * time) for name in ("in/out", "draw")}
    model = rr.IEM(
        1, rewards=dict.fromkeys(rewards, rr.Reward(law="poisson", reward_model="constant"))
    )
    data = rr.read_observations({"time": time} | rewards, reward=list(rewards))
    exported = posterior_of(rr.fit(model, data, starts=1), draws=4).to_arviz()
    seen = dataset(through_netcdf(exported, tmp_path), "observed_data")
    np.testing.assert_array_equal(seen["in_out"], rewards["in/out"])
    np.testing.assert_array_equal(seen["draw_"], rewards["draw"])
