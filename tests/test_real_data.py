"""The real data sets against values that were computed outside the project."""

import json
import shlex

import numpy as np
import pytest

import rrdph_jax as rr
from experiments import inputs
from experiments.evidence import optima
from rrdph_jax.cli.app import main
from tests.support.references import IEM_VALUES

pytestmark = pytest.mark.usefixtures("data_dir")
BEST = IEM_VALUES["best_known"]


def model_of(case):
    return rr.IEM(case["n_states"], case["covariate"], case["covariate"], case["reward"])


def flat(blocks):
    return np.concatenate(list(blocks.values()))


@pytest.mark.parametrize(
    ("name", "load"), [("brecke", inputs.brecke), ("telco_per_row", inputs.telco_as_ended)]
)
def test_values(name, load):
    case = IEM_VALUES["values"][name]
    found = rr.Likelihood(model_of(case), load()).pointwise(case["params"]).sum()
    assert found == pytest.approx(case["log_likelihood"], abs=1e-5)


@pytest.mark.slow
def test_the_telco_file_as_it_is(capsys, monkeypatch):
    monkeypatch.setattr("rrdph_jax.cli.app.use_cache", lambda: None)
    formula, case = "I(Contract != 'Month-to-month')", BEST["telco_linear"]
    flags = "--time tenure --reward TotalCharges --reward-unit 1 --states 5 --reward-model linear"
    flags += f' --inertia "{formula}" --escalation "{formula}" --json --quiet'
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(inputs.find(inputs.TELCO)), *shlex.split(flags)])
    printed = capsys.readouterr()
    record = json.loads(printed.out)
    assert (stop.value.code, record["n_obs"], printed.err.count("warning:")) == (0, 7032, 1)
    assert "11 rows" in printed.err
    assert record["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(flat(record["params"]), flat(case["params"]), atol=1e-4)
    np.testing.assert_allclose(flat(record["std_errors"]), flat(case["std_errors"]), rtol=1e-3)


@pytest.mark.slow
def test_the_censored_telco_fit():
    case = BEST["telco_censored_linear"]
    fit = rr.fit(model_of(case), rr.read_observations(inputs.telco(), event="event"))
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(flat(fit.std_errors), flat(case["std_errors"]), rtol=1e-3)


@pytest.mark.slow
def test_the_free_telco_fit_has_two_levels_that_pay_nothing():
    case = BEST["telco_free"]
    fit = rr.fit(model_of(case), inputs.telco_as_ended())
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-4)
    assert fit.boundary == [("reward", "state 4"), ("reward", "state 5")]


@pytest.mark.slow
def test_each_contract_gets_its_own_best_moves():
    load, model, best = optima.CASES["Telco, richer"]
    fit = rr.fit(model, load())
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)
    np.testing.assert_allclose(fit.params["escalation"], [0.505, 3.885], atol=0.01)
