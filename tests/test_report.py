import base64
import dataclasses
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.diagnostics import findings
from rrdph_jax.reporting.report import write_report
from tests.examples import small_table
from tests.test_plots import posterior_near


class Page(HTMLParser):
    def __init__(self, estimate, path, data=None):
        super().__init__()
        self.tags, self.text = [], ""
        write_report(estimate, path, data)
        self.feed(path.read_text(encoding="utf-8"))
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_a_good_fit_gives_one_plain_page_and_no_side_effects(small_fit, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "lines.linewidth": 9}):
        before = dict(dict.items(matplotlib.rcParams))
        page = Page(small_fit, tmp_path / "fit.html")
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert [path.name for path in tmp_path.iterdir()] == ["fit.html"]
    assert len(page.images) == 6
    assert all(x["alt"] and x["src"].startswith("data:image/svg+xml") for x in page.images)
    assert not any(tag in ("script", "link") or "href" in more for tag, more in page.tags)
    assert "Warnings\nNone." in page.text
    assert f"multiplied by {np.exp(small_fit.params['inertia'][1]):.3g}" in page.text
    share = small_table()["x"].mean()
    means = [np.asarray(small_fit.distribution({"x": x}).mean()) for x in (0, 1)]
    time, reward = np.average(means, axis=0, weights=[1 - share, share])
    assert f"expects time to be {time:.3g} and reward to be {reward:.3g}" in page.text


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
    assert name in page.images[1]["alt"]
    svg = ElementTree.fromstring(base64.b64decode(page.images[1]["src"].split(",")[1]))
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


def test_a_failure_leaves_the_old_file(small_fit, tmp_path):
    path = tmp_path / "fit.html"
    path.write_text("old")
    with pytest.raises(rr.DataError, match="pass them as data"):
        write_report(dataclasses.replace(small_fit, data=None), path)
    assert path.read_text() == "old"
