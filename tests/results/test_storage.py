import dataclasses
import itertools
import json
import os
import pickle
import stat
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.data.schemes import SCHEMES
from rrdph_jax.models.free_form import FreeFamily
from rrdph_jax.results.storage import saved_files
from rrdph_jax.results.storage.digests import own_setup
from rrdph_jax.results.storage.saved_models import family_json, read_family
from rrdph_jax.results.storage.saved_values import Section, plain

# The files of each version stay here for good: never write them again.
SAVED = Path(__file__).parents[1] / "saved"
NAMES = ["iem-v1", "free-form-v1", "posterior-v1", "counts-v2", "schemes-v2", "offset-v3"]
NAMES += ["candidates-v3", "histories-v3", "several-v3", "rivals-v4", "boundary-v4", "modes-v4"]
EXPECTED = json.loads((SAVED / "expected.json").read_text())
# Only the checksum can tell that one of these is missing.
OPTIONAL = {"sketch", "model/rungs", "fit/penalty", *(f"columns/{role}" for role in SCHEMES)}
OPTIONAL |= {"longest_time", "fit/candidates", "columns/subject", "cumulative"}
OPTIONAL |= {"fit/walks", "fit/other_optima", "posterior/modes", "posterior/estimator", "declined"}
FREE_TEXTS = (
    *(f"columns/{role}" for role in ("time", "reward", "event", "weights", "subject", *SCHEMES)),
    *("/method", "/status", "/fingerprint"),
)


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    assert loaded.data is None
    for name in ("params", "std_errors", "columns", "n_obs", "reward_unit", "status", "held"):
        np.testing.assert_equal(getattr(loaded, name), getattr(original, name))
    np.testing.assert_array_equal(loaded.theta_draws(20, 3), original.theta_draws(20, 3))
    pd.testing.assert_frame_equal(loaded.summary(), original.summary(), check_exact=True)
    assert str(loaded) == str(original)
    if isinstance(original, rr.Fit):
        assert loaded.notes == original.notes
        np.testing.assert_array_equal(loaded.trace, original.trace)
        for name in ("covariance", "optima"):
            tables = getattr(loaded, name), getattr(original, name)
            pd.testing.assert_frame_equal(*tables, check_exact=True)


def reloaded(estimate, folder):
    estimate.save(folder / "fit.json")
    return rr.load(folder / "fit.json")


def edited(folder, source, place, value, *, signed=False):
    """A copy of a file with one entry replaced, or removed if the value is `...`.

    A signed copy has a checksum that matches, as if another program had written it.
    """
    entries = inner = json.loads(source.read_text())
    *parents, key = place.split("/")
    for parent in parents:
        inner = inner[parent]
    inner[key] = value
    if value is ...:
        del inner[key]
    if signed:
        entries["checksum"] = saved_files.checksum(entries)
    (folder / "fit.json").write_text(json.dumps(entries))
    return folder / "fit.json"


def test_a_loaded_fit_is_the_original(small_fit, tmp_path):
    loaded = reloaded(small_fit, tmp_path)
    assert_same(loaded, small_fit)
    assert_same(pickle.loads(pickle.dumps(loaded)), small_fit)
    assert len(rr.compare([loaded, small_fit])) == 2
    rows = {"x": [0, 1]}
    pd.testing.assert_frame_equal(loaded.predict(rows), small_fit.predict(rows), check_exact=True)


@pytest.mark.parametrize("name", NAMES)
def test_saved_files_give_their_values(name, tmp_path):
    loaded, expected = rr.load(SAVED / f"{name}.json"), EXPECTED[name]
    found = {
        "params": np.concatenate([x.ravel() for x in loaded.params.values()]),
        "std_errors": np.concatenate([x.ravel() for x in loaded.std_errors.values()]),
        "log_likelihood": loaded.log_likelihood,
        "mean": loaded.distribution(expected["row"]).mean(),
        "reward_unit": [x.reward_unit for x in loaded.focuses],
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, np.array(expected[key], float), rtol=1e-9, err_msg=key)
    assert_same(reloaded(loaded, tmp_path), loaded)


def test_a_saved_fit_keeps_its_last_step_and_its_misfits(tmp_path):
    loaded = rr.load(SAVED / "ageing-v4.json")
    base, _, slope = loaded.params["inertia"]
    steps = np.arange(1, 37)
    scaled = (np.minimum(np.arange(1, 51), 36) - steps.mean()) / steps.std(ddof=1)
    found = loaded.predict_survival({"x": [0]}, [50], level=None).survival.item()
    assert found == pytest.approx(np.prod(1 / (1 + np.exp(-base - slope * scaled))), rel=1e-9)
    assert loaded.misfits[0].startswith("The model fits time badly")
    assert_same(reloaded(loaded, tmp_path), loaded)


def test_draws_do_not_need_the_eigensolver(monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", None)
    assert np.ptp(rr.load(SAVED / "iem-v1.json").theta_draws(4), axis=0).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda *chain, exit: rr.DPH(*chain, exit=exit),
        lambda *chain, exit: rr.MDPH(*chain, [[1, 0], [2, 3]], exit=exit),
        lambda *chain, exit: rr.RRDPH(*chain, rr.Geometric(logits=[50.0, -3.0]), exit=exit),
        lambda *chain, exit: rr.RRDPH(*chain, rr.Bernoulli([0.0, 1.0]), exit=exit),
    ],
)
def test_exits_and_complements_are_kept_exactly(build):
    model = build([0.7, 0.1], [[0.5, 0.5], [0.0, 0.9]], exit=[1e-30, 0.1])
    entries = json.loads(json.dumps(plain(family_json(FreeFamily(model)))))
    loaded = read_family(Section(entries)).model
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)


def test_numbers_that_are_not_finite_stay_strict_json(small_fit, tmp_path):
    odd = dataclasses.replace(small_fit, trace=np.array([-np.inf, np.nan, np.inf, -0.0]))
    assert_same(reloaded(odd, tmp_path), odd)
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)


def test_reformatting_is_not_damage(tmp_path):
    text = (SAVED / "free-form-v1.json").read_text()
    entries = json.loads(text, parse_float=lambda x: int(x[:-2]) if x.endswith(".0") else float(x))
    (tmp_path / "fit.json").write_text(json.dumps(entries, sort_keys=True), "utf-8-sig")
    assert_same(rr.load(tmp_path / "fit.json"), rr.load(SAVED / "free-form-v1.json"))


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("iem-v1", "version", 5, "newer release"),
        ("iem-v1", "version", "1", "'version' should hold a whole number"),
        ("iem-v1", "format", ..., "not a saved fit"),
        ("iem-v1", "theta", ..., "'theta' is missing"),
        ("iem-v1", "theta", [1.0], "'theta' should have shape"),
        ("iem-v1", "theta", [[1.0], 2.0], "'theta' should have shape"),
        ("iem-v1", "reward_unit", -1, "positive"),
        ("iem-v1", "reward_unit", 10**400, "too large"),
        ("iem-v1", "reward_unit", 7.0, "changed after it was saved"),
        ("iem-v1", "params/inertia/Intercept", 9.0, "does not agree"),
        ("iem-v1", "fit/converged", 1, "true or false"),
        ("iem-v1", "fit/uncertainty/root", {"rows": [[1.0]]}, "root.rows' should have shape"),
        ("iem-v1", "model/n_states", 0, "n_states"),
        ("iem-v1", "model/inertia/formula", "I(print('ran'))", "formula is damaged"),
        ("free-form-v1", "model/exit", [0.9, 0.9], "sum to 1"),
        ("free-form-v1", "model/complement", [0.9, 0.9], "complement"),
        ("posterior-v1", "posterior/energy", [[1.0]], "energy' should have shape"),
    ],
)
def test_an_edited_file_says_what_is_wrong(name, place, value, message, tmp_path, capsys):
    with pytest.raises(rr.StorageError, match=message):
        rr.load(edited(tmp_path, SAVED / f"{name}.json", place, value))
    assert not capsys.readouterr().out


def assert_each_is_checked(folder, source, places):
    """The copies are signed, or the checksum would refuse them whatever the other checks do."""
    # A formula with only an offset has no parameter that would be missed.
    optional = OPTIONAL | ({"model/reward_effects"} if source.stem == "offset-v3" else set())
    for place, value in itertools.product(places, (..., "?", [[]], {"?": 1})):
        if (value == "?" and place.endswith(FREE_TEXTS)) or (value is ... and place in optional):
            continue
        with pytest.raises(rr.StorageError) as refusal:
            rr.load(edited(folder, source, place, value, signed=True))
        assert "checksum" not in str(refusal.value)


@pytest.mark.parametrize("name", NAMES)
def test_no_entry_can_be_lost_or_mistyped_unnoticed(name, tmp_path):
    source = SAVED / f"{name}.json"
    entries = json.loads(source.read_text())
    del entries["checksum"]
    inner = [f"{key}/{k}" for key, x in entries.items() if isinstance(x, dict) for k in x]
    assert_each_is_checked(tmp_path, source, [*entries, *inner])


def test_a_file_keeps_its_rivals_and_an_older_one_still_forecasts():
    rivals = rr.load(SAVED / "candidates-v3.json").candidates
    expected = EXPECTED["candidates-v3"]["candidates"]
    assert [[x.fit.model.n_states, x.gap] for x in rivals] == expected
    old = rr.load(SAVED / "iem-v1.json")
    rows = [
        {**EXPECTED["iem-v1"]["row"], old.columns["time"]: t, old.columns["reward"]: 0}
        for t in (0, 0)
    ]
    with pytest.warns(rr.FitWarning, match="the longest in these rows"):
        ahead = old.forecast(pd.DataFrame(rows), draws=0)
    assert ahead.total.expected_reward["all"] == pytest.approx(
        2 * 2.5 * EXPECTED["iem-v1"]["mean"][1]
    )


def test_a_file_keeps_its_other_optima_its_boundary_and_its_modes():
    rivals, boundary, modes = (rr.load(SAVED / f"{name}.json") for name in NAMES[9:12])
    ahead = rivals.predict_remaining({"time": [1], "reward": [5]})
    ends = ahead[["expected_reward_lower", "expected_reward_upper"]].iloc[0]
    np.testing.assert_allclose(ends, EXPECTED["rivals-v4"]["remaining"], rtol=1e-6)
    least = boundary.predict_survival({"x": [4]}, [1]).survival_lower.item()
    assert least == pytest.approx(EXPECTED["boundary-v4"]["survival_lower"], rel=1e-6)
    assert modes.modes.share.tolist() == EXPECTED["modes-v4"]["shares"]


def test_a_file_of_histories_knows_its_readings():
    loaded, bills = (
        rr.load(SAVED / "histories-v3.json"),
        pd.read_csv(rr.example_file(histories=True)),
    )
    running = bills.assign(Billed=bills.groupby("Customer").Billed.cumsum())
    rows = own_setup(loaded, running[::-1]).data
    assert (len(rows), rows.reward.sum()) == (300, bills.Billed.sum())


def test_the_sketch_is_checked_and_saved_again(small_fit, tmp_path):
    source = tmp_path / "source.json"
    small_fit.save(source)
    sketch = json.loads(source.read_text())["sketch"]
    places = [f"sketch/{block}/{key}" for block in sketch for key in sketch[block]]
    assert_each_is_checked(tmp_path, source, ["sketch/inertia", *places])
    rr.load(source).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == source.read_text()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"time,reward\n1,2\n", "not JSON"),
        (pickle.dumps({}), "not JSON"),
        (b"[1]", "not a saved fit"),
        (b'{"theta": NaN}', "NaN is not a number"),
        ((SAVED / "iem-v1.json").read_bytes()[:900], "cut short"),
        (None, "Cannot read"),
    ],
    ids=["empty", "csv", "pickle", "list", "nan", "truncated", "missing"],
)
def test_other_files_are_refused(content, message, tmp_path):
    if content is not None:
        (tmp_path / "fit.json").write_bytes(content)
    with pytest.raises(rr.StorageError, match=message):
        rr.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file_whole(small_fit, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(rr.StorageError, match="No space left"):
        small_fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_failed_fit_is_not_saved(small_fit, tmp_path):
    with pytest.raises(rr.ParameterError, match="no estimates"):
        dataclasses.replace(small_fit, theta=small_fit.theta * np.nan).save(tmp_path / "fit.json")


def test_permissions_and_links_are_as_for_any_file(small_fit, tmp_path):
    path, usual, link = (tmp_path / name for name in ("fit.json", "usual", "link"))
    usual.touch()
    small_fit.save(path)
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    small_fit.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
