"""Every snippet of the manual runs, its outputs are fresh, and its links lead somewhere."""

import contextlib
import functools
import importlib.metadata
import json
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
import tutorial
from rrdph_jax.cli.app import main
from rrdph_jax.inference.likelihood.placement import known_options
from rrdph_jax.results.arviz_export import ANNOUNCEMENT

ROOT = Path(__file__).parents[1]
PAGES = {p.name: p for p in [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]}
WITH_THEIR_OWN_TEST = "tutorial.md", "bayes.md", "collection.md", "jax.md", "scaling.md"
SLOW = [
    "README.md",
    "batches.md",
    "groups.md",
    "selection.md",
    "rewards.md",
    "forecasts.md",
    "several-rewards.md",
]
SCRIPT = "# many.py"
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def snippets(name, language="python"):
    text = PAGES[name].read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_page(name, edit=lambda code: code):
    names = {}
    for code in snippets(name):
        if not code.startswith(SCRIPT):
            exec(compile(edit(code), name, "exec"), names)
    plt.close("all")
    return names


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", PAGES)
def test_no_snippet_hides_from_the_tests(name):
    languages = re.findall(r"^```(\w+)", PAGES[name].read_text(), re.MULTILINE)
    assert set(languages) <= {"python", "sh", "text"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow] if x in SLOW else [])
        for x in PAGES
        if snippets(x) and x not in WITH_THEIR_OWN_TEST
    ],
)
def test_examples_run(name):
    names = run_page(name)
    assert "fit" not in names or names["fit"].converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_the_examples_of_sampling_and_arviz_run_with_fewer_draws(monkeypatch):
    few = functools.partial(rr.sample_posterior, chains=2, warmup=20, draws=60)
    monkeypatch.setitem(vars(rr), "sample_posterior", few)
    is_old = importlib.metadata.version("arviz").startswith("0.")

    def edit(code):
        if is_old and code.startswith("# With ArviZ 1"):
            return ""
        return re.sub(r"(num_warmup|num_samples)=\d+", r"\1=10", code)

    names = run_page("bayes.md", edit)
    assert names["posterior"].samples["inertia"][..., 1].min() > 0
    ranked, loo = names["ranked"], names["loo"]
    assert ranked.loc[0, ["elpd_loo", "se", "p_loo"]].tolist() == pytest.approx(
        [getattr(loo, "elpd_loo" if is_old else "elpd"), loo.se, loo.p_loo if is_old else loo.p],
        rel=2e-3,
    )
    assert names["sampler"].get_samples()["inertia"].shape == (10, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rrdph_jax.support.errors.FitWarning")
def test_the_worked_examples_run_on_a_few_of_their_rows(data_dir):
    for name in ("hospital_charges.csv", "injury_claims.csv"):
        pd.read_csv(data_dir / name)[::30].to_csv(name, index=False)
    names = run_page("collection.md", lambda code: code.replace("starts=8", "starts=1"))
    assert set(names["fit"].columns) >= {"entry", "deadline"}


def run_recipe(number, edit=lambda code: code):
    """One recipe of the page on JAX, after the imports that the first one has."""
    recipes = snippets("jax.md")
    names = {}
    exec(recipes[0].partition("model = ")[0] + edit(recipes[number]), names)
    return names


@pytest.mark.slow
def test_the_traced_studys_intervals_cover():
    # The suite's own flags would make this program run ten times as long.
    options = known_options({"xla_backend_optimization_level": 2})
    optimised = f"jit(study, compiler_options={options})"
    names = run_recipe(0, lambda x: x.replace("200))", "12))").replace("jit(study)", optimised))
    assert names["estimates"]["inertia"].shape == (12, 2)
    # Of 72 intervals that each cover 95%, 11 or more would miss once in 1,000 studies.
    assert 0.85 < np.mean(list(names["coverage"].values())) <= 1
    errors, estimates = (np.hstack(list(names[x].values())) for x in ("errors", "estimates"))
    np.testing.assert_allclose(estimates.std(0, ddof=1), errors.mean(0), rtol=0.6)


@pytest.mark.slow
def test_the_network_finds_the_curves_that_the_linear_model_misses():
    names = run_recipe(1)
    found = jax.vmap(names["learnt"][0])(names["age"][:, None]).T
    for curve, truth in zip(found, names["true_offsets"].values(), strict=True):
        assert np.std(curve - truth) < 0.25 * np.std(truth)
    assert names["gain"] > 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings(f"ignore:{ANNOUNCEMENT}", "ignore:Estimated shape parameter")
def test_the_hierarchy_finds_the_groups_effects():
    names = run_recipe(2)
    assert names["loo"].n_data_points == 240
    low, high = names["plausible"]
    assert low < names["observed"].reward.mean() < high
    for found in names["by_nuts"], names["by_svi"]["effects"]:
        assert np.std(found - names["true_effects"]) < 0.4 * np.std(names["true_effects"])


@pytest.mark.slow
def test_the_script_for_several_machines_runs_on_one():
    (code,) = (x for x in snippets("scaling.md") if x.startswith(SCRIPT))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    printed = subprocess.check_output([sys.executable, "-c", code, address, "1", "0"], text=True)
    assert "<Batch of 8 fits, 8 converged>" in printed


@pytest.mark.slow
def test_the_tutorial_is_fresh_and_the_commands_run(monkeypatch, capsys):
    """`rrdph select` is given the tutorial's own search, which is the same one."""
    searches = []
    search = rr.select_model

    def search_once(data, covariates, **_):
        if not searches:
            searches.append(search(data, covariates, progress=False))
        return searches[0]

    monkeypatch.setitem(vars(rr), "select_model", search_once)
    page = PAGES["tutorial.md"].read_text()
    for shown, fresh in zip(*map(tutorial.outputs, (page, tutorial.rerun(page))), strict=True):
        assert_alike(shown, fresh)
    plt.close("all")

    monkeypatch.setattr("rrdph_jax.cli.app.use_cache", lambda: None)
    blocks = [block for name in ("command-line.md", "README.md") for block in snippets(name, "sh")]
    lines = "".join(blocks).replace("\\\n", "").replace(".venv/bin/", "").splitlines()
    for line in filter(lambda line: line.startswith("rrdph "), lines):
        run_command(line)
    again = re.search("To fit it again:\n(.*)", capsys.readouterr().out)[1]
    run_command(f"{again} --save again.json")
    best = searches[0].best
    assert rr.load("again.json").model == best.model
    assert rr.load("again.json").log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)


def run_command(line):
    command, _, file = re.sub(" >>.*| +#.*", "", line).partition(" > ")
    with contextlib.ExitStack() as stack:
        if file:
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(file, "w"))))
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(command)[1:])
    assert ending.value.code == 0, line


def assert_alike(shown, fresh):
    """The same words, and numbers that agree. Losing candidates may differ between machines."""
    if "the paper's" in shown:
        shown, fresh = (text.splitlines()[1] for text in (shown, fresh))
    assert NUMBER.sub("#", fresh).split() == NUMBER.sub("#", shown).split()
    old, new = ([float(x.replace(",", "")) for x in NUMBER.findall(t)] for t in (shown, fresh))
    assert new == pytest.approx(old, rel=0.01, abs=0.011)


def test_the_notebook_is_the_tutorial():
    notebook = json.loads(tutorial.NOTEBOOK.read_text())
    assert notebook == tutorial.as_notebook(PAGES["tutorial.md"].read_text())
    code = [cell["source"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert code == [snippet.strip() for snippet in snippets("tutorial.md")]


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / (file or name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
