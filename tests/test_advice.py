"""Every error's advice can be followed, and then works.

Each test provokes an error, reads the advice from its text, follows it, and checks the result.
"""

import dataclasses
import itertools
import re
import shlex
from pathlib import Path

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
import typer

import rrdph_jax as rr
from rrdph_jax.analysis.intervals.bands import why_no_mean
from rrdph_jax.cli.app import app, main
from rrdph_jax.cli.terminal import reword_status
from rrdph_jax.fast.schedules import default_schedule
from rrdph_jax.fitting.posterior import _cautions
from rrdph_jax.inference.likelihood.outcomes import check_possible
from rrdph_jax.inference.likelihood.planning import check_size, require_float64
from rrdph_jax.laws.registry import LAWS
from rrdph_jax.models.setup import set_up
from rrdph_jax.models.specification import REWARD_MODELS
from rrdph_jax.support.options import spelled_as_flags
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table

SETTING = re.compile(r'\b(law|reward_model|initial)="(\w+)"')


@dataclasses.dataclass(frozen=True)
class Request:
    """A table, how to read it, and the options of its model."""

    table: pd.DataFrame
    model: dict
    unit: float | None = None

    def error(self):
        """The message of any check that a fit makes before it compiles, or None."""
        try:
            data = rr.read_observations(self.table, reward_unit=self.unit, exit="exit")
            setup = set_up(rr.IEM(**self.model), data)
            check_possible(setup)
            check_size(setup, default_schedule(), "auto")
        except rr.RRDPHError as error:
            return str(error)
        return None

    def with_model(self, **options):
        return dataclasses.replace(self, model=self.model | options)

    def with_columns(self, **columns):
        return dataclasses.replace(self, table=self.table.assign(**columns))

    def remedies(self, message):
        """The request as each piece of the message's advice would have it."""
        advice = re.sub(r"^.*does not go with \S+", "", message)
        law, least = self.model["law"], self.model.get("least_reward", 0)
        settings = SETTING.findall(advice)
        if "a law that has it" in advice or "has no frailty" in advice:
            yield self.with_model(**dict(settings))
        else:
            rungs = {"rungs": None} if "without rungs" in advice else {}
            yield from (self.with_model(**{name: value}, **rungs) for name, value in settings)
        if "Leave out rungs" in advice:
            yield self.with_model(rungs=None)
        if "Leave out reward_unit" in advice:
            yield dataclasses.replace(self, unit=None)
        if "such as 1 or 0.01" in advice:
            yield dataclasses.replace(self, unit=1)
        if "coarser unit" in advice or ("any law but gamma" in advice and law != "gamma"):
            unit = (self.unit or 1) * 10.0 ** (len(f"{self.table.reward.max():.0f}") - 2)
            yield dataclasses.replace(self, unit=unit).with_model(least_reward=least // int(unit))
        if "Divide the column" in advice:
            yield self.with_columns(reward=np.ceil(self.table.reward / 1e15))
        if "longer steps" in advice:
            yield self.with_columns(time=np.ceil(self.table.time / 1000))
        if "the same steps as the time" in advice:
            yield self.with_columns(reward=np.ceil(self.table.reward / 1000))
        if "round it up" in advice:
            yield self.with_columns(time=np.ceil(self.table.time))
        if "fewer levels" in advice:
            yield self.with_model(n_states=2)
        if found := re.search(r"no more levels than (\d+)", advice):
            yield self.with_model(n_states=int(found[1]))
        if found := re.search(r"least_reward of at most (\d+)", advice):
            yield self.with_model(least_reward=int(found[1]))


def follow(request, seen=()):
    """Follow all the advice. It may uncover another mistake, but never one that was mended."""
    if (message := request.error()) is None:
        return
    assert message not in seen, f"The advice goes round in a circle: {[*seen, message]}"
    remedies = list(request.remedies(message))
    assert remedies, f"No advice to follow: {message}"
    for remedy in remedies:
        follow(remedy, (*seen, message))


def table(time=40, reward=30, exit=None):
    """Ordinary rows, and a last one with these values."""
    times = np.random.default_rng(0).integers(5, 30, 6)
    columns = {"time": [*times, time], "reward": [*times, reward], "exit": [None] * 6 + [exit]}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("law", LAWS)
def test_advice_on_options_leads_to_a_model(law):
    choices = {
        "reward_model": (None, *REWARD_MODELS),
        "frailty": (False, True),
        "rungs": (None, (0, 0, 1)),
        "least_reward": (0, 1),
    }
    for values in itertools.product(*choices.values()):
        options = dict(zip(choices, values, strict=True))
        follow(Request(table(reward=40), {"n_states": 3, "law": law} | options))
    follow(Request(table(), {"n_states": 1, "law": law, "rungs": (0,)}))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "last_row",
    [{"time": 200_000}, {"time": 40.5}, {"reward": 0.5}, {"time": 2, "reward": 1, "exit": "top"}],
    ids=str,
)
def test_advice_on_a_row_works_under_every_law(law, last_row):
    request = Request(table(**last_row), {"n_states": 4, "law": law})
    assert request.error() or (law, last_row) == ("gamma", {"reward": 0.5})
    follow(request)


@pytest.mark.parametrize(
    ("model", "last_row", "unit"),
    [
        *(({"law": law}, {"reward": 2e13}, None) for law in ("geometric", "poisson")),
        ({"law": "geometric"}, {"reward": 2e13}, 0.5),
        *(({"law": law}, {"reward": 1e16}, None) for law in LAWS if law != "bernoulli"),
        ({"law": "gamma"}, {"reward": 1e16}, 10),
        ({"law": "gamma"}, {"reward": 0}, None),
        ({"law": "poisson", "reward_model": "free"}, {"reward": 1e5}, None),
        ({"law": "negative_binomial", "reward_model": "linear"}, {"reward": 1e5}, None),
        ({"law": "poisson"}, {"time": 5000}, None),
        ({"law": "gamma", "n_states": 2, "frailty": True}, {"time": 9000}, None),
        ({"law": "poisson", "rungs": (0, 0, 1, 9)}, {"time": 5000}, None),
        ({"law": "poisson", "least_reward": 3}, {}, 0.5),
        ({"law": "poisson", "least_reward": 10**30}, {"reward": 1e33}, 1e18),
    ],
    ids=str,
)
def test_advice_on_a_limit_works(model, last_row, unit):
    request = Request(table(**last_row), {"n_states": 4} | model, unit)
    assert request.error()
    follow(request)


def test_gamma_is_not_advised_for_totals_that_it_would_refuse():
    request = Request(table(reward=0.5), {"law": "poisson"})
    assert 'law="gamma"' in request.error()
    assert "gamma" not in request.with_columns(reward=[0, 1, 2, 3, 4, 5, 0.5]).error()


@pytest.mark.parametrize("law", ["poisson", "negative_binomial"])
def test_least_reward_has_the_stated_limit(law):
    assert rr.IEM(2, law=law, least_reward=10**13).least_reward == 10**13
    for least in (10**13 + 1, 10**30):
        with pytest.raises(rr.LimitError, match="limit of 10,000,000,000,000"):
            rr.IEM(2, law=law, least_reward=least)


def test_least_reward_counts_reward_units():
    model = rr.IEM(2, law="poisson", least_reward=3)
    check_possible(set_up(model, rr.read_observations({"time": 2, "reward": 30}, reward_unit=5)))
    with pytest.raises(rr.DataError, match=r"units of 5\. Use least_reward of at most 2"):
        check_possible(
            set_up(model, rr.read_observations({"time": 2, "reward": 25}, reward_unit=5))
        )


def test_a_simulated_total_never_overflows():
    model = rr.IEM(2, law="poisson", least_reward=10**13)
    with pytest.raises(rr.LimitError, match="coarser unit"):
        rr.simulate(model, {"inertia": [14.0], "escalation": [0.0], "reward": [0.0, 1.0]}, 3)


@pytest.mark.parametrize(
    "law",
    ["gamma", *(pytest.param(x, marks=pytest.mark.slow) for x in ("poisson", "negative_binomial"))],
)
def test_additive_means_are_right_up_to_their_limit(law):
    """One visit, to a level that it leaves with probability 1/4, against 50 digits."""
    params = {"inertia": [0.0], "escalation": [0.0]}
    for total in (10**13, 2**53 - 1)[: 2 if law == "gamma" else 1]:
        log_mean, log_phi = np.log(total), np.log(total / 10)
        own = {"reward": [log_mean, log_mean + 1]}
        own |= {} if law == "poisson" else {"dispersion": [log_phi]}
        found = rr.Likelihood(rr.IEM(2, law=law), {"time": [1], "reward": [total]})(params | own)
        with mpmath.workdps(50):
            y, mean, phi = mpmath.mpf(total), mpmath.exp(log_mean), mpmath.exp(log_phi)
            r, log, lgamma = mean / phi, mpmath.log, mpmath.loggamma
            ways = lgamma(y + r) - lgamma(r) - lgamma(y + 1)
            expected = {
                "poisson": y * log(mean) - mean - lgamma(y + 1),
                "negative_binomial": ways + y * log(phi) - (y + r) * log(1 + phi),
                "gamma": (r - 1) * log(y) - y / phi - lgamma(r) - r * log(phi),
            }[law] - log(4)
        assert float(found) == pytest.approx(float(expected), abs=1e-9)
    with pytest.raises(rr.DataError, match=r"the limit is 9e\+15"):
        rr.read_observations({"time": [1], "reward": [2**53]})


@pytest.mark.parametrize(
    "call",
    [
        lambda n: rr.simulate(SMALL_MODEL, SMALL_TRUTH, n),
        lambda n: rr.fit(SMALL_MODEL, small_table(), max_iter=n),
        lambda n: rr.fit(SMALL_MODEL, small_table(), starts=n),
        lambda n: rr.sample_posterior(SMALL_MODEL, small_table(), draws=n),
        rr.coxian,
    ],
)
def test_a_count_past_int64_is_a_limit_error(call):
    with pytest.raises(rr.LimitError, match="too large to count"):
        call(10**30)


def test_advice_on_float64_fits_the_way_in_which_it_was_turned_off(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    with jax.enable_x64(False):
        with pytest.raises(rr.ParameterError, match=r"with jax\.enable_x64\(True\)"):
            require_float64()
        with jax.enable_x64(True):
            require_float64()
        monkeypatch.setenv("JAX_ENABLE_X64", "0")
        with pytest.raises(rr.ParameterError, match="Unset JAX_ENABLE_X64"):
            require_float64()


@pytest.mark.parametrize(
    ("content", "value"),
    [(b"time;reward\n2;1,200\n3;4\n", ","), (b"time,reward\n2,0.5\n3,4\n", 1)],
)
def test_advice_on_reading_names_the_function_that_takes_it(tmp_path, content, value):
    path = tmp_path / "rows.csv"
    path.write_bytes(content)
    with pytest.raises(rr.DataError) as caught:
        rr.fit(rr.IEM(2), path)
    keyword, function = re.search(r"option (\w+) of (\w+)", str(caught.value)).groups()
    assert len(getattr(rr, function)(path, **{keyword: value})) == 2


def flags_of(command):
    parameters = typer.main.get_command(app).commands[command].params
    return {name for parameter in parameters for name in parameter.opts}


def assert_suits_the_command_line(message, *commands):
    assert not re.search(r"\w=|\b(?!negative_binomial)[a-z]+_[a-z]+", message), message
    assert set(re.findall(r"--[a-z-]+", message)) <= set().union(*map(flags_of, commands))


@pytest.mark.parametrize(
    ("last_row", "mistake", "advice", "mended"),
    [
        ({"time": 5000}, "--law poisson", "--reward-model constant", None),
        ({"reward": 1e5}, "--law poisson --reward-model free", "--reward-model additive", None),
        ({"reward": 2e13}, "", "--reward-unit", "--reward-unit 10"),
        ({"reward": 0.5}, "", "--law gamma", None),
        ({"reward": 0}, "--law gamma", "--law negative_binomial", None),
        ({}, "--law poisson --least-reward 2", "--least-reward of at most 0", "--least-reward 0"),
        ({}, "--rungs 0,0,1,1", "--law negative_binomial", None),
    ],
)
def test_the_command_lines_advice_is_in_its_own_flags(
    tmp_path, monkeypatch, capsys, small_fit, last_row, mistake, advice, mended
):
    def checks_alone(model, data, **_):
        setup = set_up(model, data)
        check_possible(setup)
        check_size(setup, default_schedule(), "auto")
        return small_fit

    def run(flags):
        with pytest.raises(SystemExit) as ending:
            main(["fit", str(tmp_path / "rows.csv"), "--states", "4", *shlex.split(flags)])
        return ending.value.code, capsys.readouterr().err

    monkeypatch.setattr("rrdph_jax.cli.app.use_cache", lambda: None)
    monkeypatch.setitem(vars(rr), "fit", checks_alone)
    table(**last_row).to_csv(tmp_path / "rows.csv", index=False)
    status, message = run(mistake)
    assert status == 2
    assert advice in message
    assert_suits_the_command_line(message, "fit", "select")
    assert run(f"{mistake} {mended or advice}") == (0, "")


def test_a_search_is_advised_in_its_own_option():
    with pytest.raises(rr.DataError, match='laws="gamma"'):
        rr.select_model(table(reward=0.5), laws="poisson", n_states=2, progress=False)
    with spelled_as_flags():
        assert "--laws negative_binomial" in Request(table(reward=0), {"law": "gamma"}).error()


def test_warnings_are_reworded_for_the_command_line(small_fit, rich_fit):
    @dataclasses.dataclass
    class Unconverged:
        converged = False
        status = "not converged"

    *_, caution = _cautions(small_fit, Unconverged())
    assert_suits_the_command_line(reword_status(caution), "fit")
    assert "--draws" in reword_status(caution)
    assert_suits_the_command_line(reword_status(why_no_mean(rich_fit)), "predict")


def test_too_many_predictions_are_advised_in_each_interfaces_terms(monkeypatch):
    posterior = rr.load(Path(__file__).parent / "saved" / "posterior-v1.json")
    rows = {"x": [0, 1]}
    monkeypatch.setattr("rrdph_jax.analysis.intervals.bands.MOST_VALUES", 1)
    with pytest.raises(rr.LimitError, match="level=None") as caught:
        posterior.predict(rows)
    assert np.isfinite(posterior.predict(rows, level=None)).all(axis=None)
    assert_suits_the_command_line(reword_status(str(caught.value)), "predict")
