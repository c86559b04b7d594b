import base64
import dataclasses
import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.results.report import findings
from tests.analysis.test_residuals import MOVES
from tests.results.test_plots import posterior_near
from tests.support.examples import small_table


class Page(HTMLParser):
    def __init__(self, estimate, path, data=None):
        super().__init__()
        self.tags, self.text = [], ""
        self.warnings = estimate.report(path, data)
        self.feed(path.read_text(encoding="utf-8"))
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]

    @property
    def drawn_text(self):
        pictures = (base64.b64decode(image["src"].split(",")[1]) for image in self.images)
        texts = (
            x.text for svg in pictures for x in ElementTree.fromstring(svg).findall(".//{*}text")
        )
        return " ".join(texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_a_good_fit_gives_one_plain_page(small_fit, tmp_path):
    page = Page(small_fit, tmp_path / "fit.html")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.html"]
    assert len(page.images) == 9
    assert all(x["alt"] and x["src"].startswith("data:image/svg+xml") for x in page.images)
    assert not any(tag in ("script", "link") or "href" in more for tag, more in page.tags)
    assert "Warnings\nNone." in page.text
    assert page.warnings == page.warnings.misfits == []
    assert not re.search("odds|multiplied", page.text)
    parts = "over the next 3 steps", "all groups", "x = 0", "x = 1", "A typical", "statistician"
    assert sorted(parts, key=page.text.index) == list(parts)
    share = small_table()["x"].mean()
    means = [np.asarray(small_fit.distribution({"x": x}).mean()) for x in (0, 1)]
    time, reward = np.average(means, axis=0, weights=[1 - share, share])
    assert f"expects time to be {time:.3g} and reward to be {reward:.3g}" in page.text


@pytest.mark.slow
def test_a_posterior_on_awkward_rows_that_it_fits_badly(small_fit, tmp_path):
    name = '<script>"$^$ 月</script>'
    frame = pd.DataFrame(small_table()).astype(float)
    frame[name] = frame.pop("reward") * 4
    frame.loc[0, "time"], frame.loc[1, "event"] = 0, np.nan
    with pytest.warns(rr.DataWarning):
        data = rr.read_observations(frame, reward=name, event="event")
    page = Page(posterior_near(small_fit), tmp_path / "posterior.html", data)
    assert "script" not in dict(page.tags)
    for words in (
        f"The model fits {name} badly",
        "time is 0: 1 of 400 rows, namely row 1.",
        "by selection: 1 of 400 rows, namely row 2.",
        "not reliable: R-hat",
        "Mind the <priors>.",
    ):
        assert words in page.text
    assert "fits time badly" not in page.text
    assert len(page.warnings) == 4 + len(page.warnings.misfits)
    assert all(warning in page.text for warning in page.warnings)
    assert {text.partition(" badly")[0] for text in page.warnings.misfits} == {
        f"The model fits {name}"
    }
    rewards = next(x for x in page.images[1:] if name in x["alt"])
    svg = ElementTree.fromstring(base64.b64decode(rewards["src"].split(",")[1]))
    assert f"Total {name}" in "".join(svg.itertext())


def test_cautions_about_the_search(small_fit):
    troubled = dataclasses.replace(
        small_fit,
        converged=False,
        status="did not converge within max_iter iterations",
        optima=pd.DataFrame({"starts": [1, 9]}),
    )
    along = np.linalg.qr(small_fit.structure.basis[2:4].T)[0]
    troubled.uncertainty = small_fit.uncertainty._replace(unsound={"on the boundary": along})
    text = " ".join(findings.cautions(troubled, small_fit.data))
    assert "did not converge" in text
    assert "Only 1 of 10 starts" in text
    assert "On the boundary: escalation [Intercept] and escalation [x]" in text


def test_a_failure_while_writing_leaves_the_old_file(small_fit, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "fit.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        small_fit.report(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.html", "old")]


def test_a_loaded_fit_needs_its_rows(small_fit, tmp_path):
    with pytest.raises(rr.DataError, match="pass them as data"):
        dataclasses.replace(small_fit, data=None).report(tmp_path / "fit.html")


@pytest.mark.slow
def test_a_page_has_one_word_for_the_hidden_steps(small_fit, tmp_path):
    page = Page(small_fit, tmp_path / "iem.html")
    assert "IEM with 3 levels" in page.text
    assert "Reward by level" in page.drawn_text
    assert not re.search("state", page.text + page.drawn_text, re.IGNORECASE)

    chain = rr.RRDPH([1.0, 0.0], MOVES, rr.Geometric([0.3, 0.5]))
    free = rr.fit(chain, small_fit.data, "em", max_iter=0, tol=0)
    page = Page(free, tmp_path / "free.html")
    assert "Reward by state" in page.drawn_text
    assert not re.search("level", page.text + page.drawn_text + str(free), re.IGNORECASE)


ODD_SETTINGS = {
    "text.usetex": True,
    "text.color": "white",
    "font.size": 22,
    "font.family": "serif",
    "font.weight": "bold",
    "lines.linewidth": 9,
    "lines.marker": "x",
    "lines.markersize": 20,
    "axes.grid": True,
    "axes.facecolor": "black",
    "axes.spines.left": False,
    "axes.titlelocation": "left",
    "axes.prop_cycle": matplotlib.cycler(color=["red"], linestyle=[":"]),
    "xtick.color": "green",
    "ytick.minor.visible": True,
    "figure.facecolor": "black",
    "figure.dpi": 300,
    "legend.loc": "center",
    "path.sketch": (1, 100, 2),
    "svg.image_inline": False,
    "svg.fonttype": "path",
}


@pytest.mark.slow
def test_threads_and_odd_settings_give_the_same_page_and_are_left_as_they_were(
    small_fit, tmp_path, monkeypatch
):
    def work(k):
        small_fit.report(tmp_path / f"{k}.html")
        return small_fit.predict_remaining(running)

    running = pd.DataFrame(small_table()).head(5)
    expected = work("alone")
    monkeypatch.chdir(tmp_path)
    filters = list(warnings.filters)
    with matplotlib.rc_context(ODD_SETTINGS):
        settings = dict(matplotlib.rcParams.copy())
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(work, range(3)))
        assert dict(matplotlib.rcParams.copy()) == settings
    assert warnings.filters == filters
    assert len(list(tmp_path.iterdir())) == 4
    assert len({path.read_text(encoding="utf-8") for path in tmp_path.iterdir()}) == 1
    assert all(table.equals(expected) for table in found)
