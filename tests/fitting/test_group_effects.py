import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from numpyro.infer import Predictive
from scipy import special

import rrdph_jax as rr
from rrdph_jax.data import Design
from tests.support import mixed_models as mixed

MODEL = rr.IEM(
    1, "x + (1 | region)", law="poisson", reward_model="constant", reward_effects="x + (1 | region)"
)
TRUTH = {"inertia": [1.0, 0.4], "escalation": [0.0], "reward": [0.5], "reward_effects": [-0.3]}
FIXED = {"escalation": [0.0]}
N_GROUPS = 20
NEW = pd.DataFrame({"x": 1, "region": ["r03", "new", "newer"]})


def simulated(spreads=(0.5, 0.3), seed=0, model=MODEL, **options):
    """Groups of unequal sizes. Every table has the same covariates, and so the same programs."""
    rng = np.random.default_rng(0)
    code = (N_GROUPS * rng.random(500) ** 1.5).astype(int)
    rows = {"x": rng.integers(0, 2, 500), "region": [f"r{k:02}" for k in code], "code": code}
    rows["agent"] = rng.integers(0, 8, 500)
    return rr.simulate(model, TRUTH | {"spreads": spreads}, rows, seed, max_time=12, **options)


def read(table):
    return rr.read_observations(table, event="event")


def design(table):
    return np.column_stack([np.ones(len(table)), table.x])


def halves(fit):
    """The coefficients of each of the two mixed models."""
    return fit.params["inertia"], np.append(fit.params["reward"], fit.params["reward_effects"])


@pytest.fixture(scope="module")
def table():
    return simulated()


@pytest.fixture(scope="module")
def fit(table):
    return rr.fit(MODEL, read(table), fixed=FIXED)


@pytest.mark.parametrize(
    ("marginal", "close"), [(mixed.by_laplace, 3e-4), (mixed.by_quadrature, 4e-3)]
)
def test_one_level_is_a_pair_of_mixed_models(table, fit, marginal, close):
    models = mixed.stays(table), mixed.counts(table)
    found = [mixed.maximum(marginal, x, design(table), [table.code.values]) for x in models]
    coefficients, spreads, logs = zip(*found, strict=True)
    np.testing.assert_allclose(halves(fit), coefficients, atol=close)
    np.testing.assert_allclose(fit.group_spreads().estimate, np.ravel(spreads), atol=close)
    assert fit.marginal_log_likelihood == pytest.approx(sum(logs), abs=20 * close)


def test_effects_errors_and_effective_parameters_are_those_of_the_mixed_models(table, fit):
    x, z, n_params = design(table), np.eye(N_GROUPS)[table.code], 2
    effects, spreads = fit.group_effects(), fit.group_spreads()
    models = {"inertia": mixed.stays(table), "reward_effects": mixed.counts(table)}
    for (block, model), beta in zip(models.items(), halves(fit), strict=True):
        spread = spreads.estimate[block, "region"]
        u, _ = mixed.likeliest(model, x @ beta, z, np.full(N_GROUPS, spread))
        both = np.hstack([x, z])
        information = both.T * model(x @ beta + z @ u)[2] @ both
        covariance = np.linalg.inv(information + np.diag([0, 0, *[spread**-2] * N_GROUPS]))
        n_params += np.trace(covariance @ information)
        np.testing.assert_allclose(effects.estimate[block, "region"], u, atol=1e-4)
        # The errors also allow for that of the spread.
        ratios = effects.std_error[block, "region"] / np.sqrt(np.diag(covariance))[2:]
        assert ratios.between(1, 1.2).all()
        assert fit.std_errors[block][-1] == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.01)
    assert fit.n_params == pytest.approx(n_params, abs=0.01)
    assert fit.log_likelihood == pytest.approx(fit.log_prob().sum())
    assert fit.aic == pytest.approx(2 * n_params - 2 * fit.log_likelihood, abs=0.02)
    assert effects.index.names == ["block", "column", "group"]
    assert len(fit.summary()) == 5


def test_a_true_spread_of_0_ends_on_the_boundary():
    fits = rr.fit_many(MODEL, [read(simulated((0, 0), seed)) for seed in range(4)], fixed=FIXED)
    spreads = fits.params["spreads"]
    assert fits.converged.all()
    assert np.sum(spreads == 0) >= 2
    assert spreads.max() < 0.2
    flat = fits[int(np.argmax(spreads[:, 0] == 0))]
    assert ("spreads", "inertia|region") in flat.boundary
    effects = flat.group_effects().loc["inertia"]
    assert (effects.estimate == 0).all()
    assert (effects.std_error > 0.02).all()
    assert np.isfinite(flat.predict(NEW)).all(axis=None)


def test_a_spread_held_at_0_gives_the_plain_regression(table):
    held = rr.fit(MODEL, read(table), fixed=FIXED | {"spreads": [0, 0]})
    z = np.eye(N_GROUPS)[table.code]
    for model, beta in zip((mixed.stays(table), mixed.counts(table)), halves(held), strict=True):
        np.testing.assert_allclose(model(design(table) @ beta)[1] @ design(table), 0, atol=0.02)
        assert np.abs(model(design(table) @ beta)[1] @ z).max() > 10
    assert held.n_params == pytest.approx(4)


def test_a_new_group_has_the_effect_0_and_its_spread_widens_the_ranges(fit):
    found = fit.predict(NEW)
    logit = sum(fit.params["inertia"]) + np.array([fit.params["inertia|region"][3], 0, 0])
    np.testing.assert_allclose(found.expected_time, 1 + np.exp(logit))
    spread = fit.group_spreads().loc["inertia", "region"]
    common = fit.covariance.loc["inertia", "inertia"].sum(axis=None)
    error = np.sqrt(spread.estimate**2 + spread.std_error**2 + common) * special.expit(logit[1])
    width = np.log(found.expected_time_upper / found.expected_time)
    assert width[1] == pytest.approx(1.96 * error, rel=2e-3)
    assert width[0] < width[1] / 1.5


def test_new_groups_vary_independently_in_a_forecast(fit):
    def width(regions):
        rows = pd.DataFrame({"x": 1, "region": regions, "time": 0, "reward": 0, "event": False})
        ahead = fit.forecast(pd.concat([rows] * 20), horizon=6, draws=400)
        total = ahead.overall.iloc[0]
        ends = total.expected_reward_upper / total.expected_reward_lower
        return np.log([ends, total.outcome_upper / total.outcome_lower])

    one, many = width(["a"] * 16), width(list("abcdefghijklmnop"))
    assert np.all(many < one / 2)
    assert np.all(many > one / 4)


def test_a_saved_fit_gives_the_same_answers_and_a_report(fit, table, tmp_path):
    fit.save(tmp_path / "fit.json")
    for again in (rr.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        pd.testing.assert_frame_equal(again.group_effects(), fit.group_effects())
        pd.testing.assert_frame_equal(again.predict(NEW), fit.predict(NEW))
    assert not fit.report(tmp_path / "fit.html").misfits
    assert "Standard deviations between groups" in (tmp_path / "fit.html").read_text()
    at = fit.levels(at=NEW[:1]).mean_reward[1] / fit.levels(at=NEW[1:2]).mean_reward[1]
    assert np.log(at) == pytest.approx(fit.params["reward_effects|region"][3])
    assert len(fit.simulate(NEW, uncertainty=True)) == 3


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("(x | region)", rr.FormulaError, "stands alone"),
        ("x:(1 | region)", rr.FormulaError, "stands alone"),
        ("(1 | region/agent)", rr.FormulaError, "one column"),
        ("(1 | same)", rr.FormulaError, "only one group"),
        ("(1 | `own id`)", rr.LimitError, "1,001 groups"),
    ],
)
def test_what_is_no_group_effect_is_refused(formula, error, words):
    rows = pd.DataFrame({"own id": range(1001), "same": "a", "time": 1, "reward": 1})
    with pytest.raises(error, match=words):
        rr.fit(rr.IEM(2, formula), rows)


def test_what_would_ignore_the_spread_is_refused(fit, table):
    bound = MODEL.bind(table, max_time=12)
    calls = {
        "bootstrap takes no group": lambda: rr.bootstrap(fit),
        "profile_intervals takes no group": fit.profile_intervals,
        "ratio test takes no group": lambda: rr.likelihood_ratio_test(fit, fit),
        "traced fit takes no group": lambda: bound.fit(fit.params, None),
        "search takes no group": lambda: rr.select_model(read(table), ["(1 | region)"]),
        "Expected 'spreads'": lambda: rr.simulate(MODEL, TRUTH, table),
        "standard deviations": lambda: rr.fit(MODEL, read(table), fixed={"spreads": [-1, 1]}),
        "negative": lambda: rr.numpyro_model(
            MODEL, read(table), {"spreads": distributions.Normal()}
        ),
    }
    for words, call in calls.items():
        with pytest.raises(rr.ParameterError, match=words):
            call()


@pytest.mark.slow
def test_crossed_groups_and_one_that_changes_within_histories():
    both = "x + (1 | region) + (1 | agent)"
    model = rr.IEM(1, "x + (1 | agent)", "1", "constant", "poisson", reward_effects=both)
    log = simulated((0.5, 0.3, 0.4), model=model, readings=1)
    # A subject's agent changes after three steps, and so that column's groups share subjects.
    log["agent"] = (log.agent + (log.time > 3)) % 8
    log["event"] &= log.time == log.groupby("subject").time.transform("max")
    steps = log.assign(time=1)
    data = rr.read_observations(log, subject="subject", event="event", cumulative=False)
    fit = rr.fit(model, data, fixed=FIXED, starts=1)
    columns = log.code.values, log.agent.values
    found = [
        mixed.maximum(mixed.by_laplace, mixed.stays(steps), design(log), columns[1:]),
        mixed.maximum(mixed.by_laplace, mixed.counts(steps), design(log), columns),
    ]
    coefficients, spreads, logs = zip(*found, strict=True)
    np.testing.assert_allclose(halves(fit), coefficients, atol=5e-4)
    np.testing.assert_allclose(fit.params["spreads"], np.concatenate(spreads), atol=5e-4)
    assert fit.marginal_log_likelihood == pytest.approx(sum(logs), abs=1e-3)


@pytest.mark.slow
def test_the_posterior_is_that_of_quadrature(table, tmp_path):
    with pytest.warns(rr.FitWarning, match="do not identify escalation"):
        posterior = rr.sample_posterior(MODEL, read(table))
    assert posterior.converged
    # The inertia's half, on a grid of its two coefficients and its spread.
    x, z, model = design(table), np.eye(N_GROUPS)[table.code], mixed.stays(table)
    draws = np.dstack([posterior.samples["inertia"], posterior.samples["spreads"][..., :1]])
    mean, sd = draws.mean((0, 1)), draws.std((0, 1))
    grid = mean + sd * np.stack(np.meshgrid(*[np.arange(-3.5, 6)] * 3), -1).reshape(-1, 3)
    grid = grid[grid[:, 2] > 0]
    logs, effects = [], []
    for a, b, spread in grid:
        points, own = mixed.nodes(model, x @ [a, b], z, np.full(N_GROUPS, spread))
        prior = -((a + b * table.x.mean()) ** 2 + b**2 * table.x.var(ddof=0)) / 12.5 - spread
        logs.append(special.logsumexp(own, axis=0).sum() + prior)
        effects.append((special.softmax(own, axis=0) * points).sum(0))
    shares = special.softmax(logs)
    np.testing.assert_allclose((shares @ grid - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(np.sqrt(shares @ (grid - shares @ grid) ** 2), sd, rtol=0.12)
    own = posterior.group_effects().loc["inertia"]
    np.testing.assert_allclose((own.estimate - shares @ effects) / own.std_error, 0, atol=0.2)

    posterior.save(tmp_path / "posterior.json")
    again = rr.load(tmp_path / "posterior.json")
    pd.testing.assert_frame_equal(again.group_spreads(), posterior.group_spreads())
    found = again.predict(NEW)
    width = np.log(found.expected_time_upper / found.expected_time_lower)
    assert width[0] < width[1] / 1.5
    so_far = NEW.assign(time=2, reward=3, event=False)
    assert again.forecast(so_far, horizon=3, by="region", draws=50).has_range.all()
    assert "Standard deviations between groups" in str(again)


def test_the_numpyro_model_draws_effects_with_their_spread(table):
    priors = {"spreads": distributions.Uniform(2, 2.1)}
    own = rr.numpyro_model(MODEL, read(table), priors, predictive=True)
    sites = Predictive(own, num_samples=20)(jax.random.key(0))
    assert np.std(sites["inertia|region"]) == pytest.approx(2.05, abs=0.3)


@pytest.mark.parametrize("labels", [[2, 10], [0.5, 2.0], ["2", "10"], ["007", "x"], [False, True]])
def test_groups_keep_their_labels(labels):
    design = Design.train("(1 | g)", pd.DataFrame({"g": labels[::-1]}))
    assert Design.from_json(design.to_json()).as_given("g") == labels
