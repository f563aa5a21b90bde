import json
import os
import re
import shutil
import subprocess
from base64 import b64decode
from dataclasses import replace
from html import escape, unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from gemseo import create_design_space
from scipy.stats import norm
from support import create_levels, create_space, run

from gemseo_mlmc import (
    Level,
    MultilevelScenario,
    MultilevelWarning,
    estimate_from_data,
    load_statistics,
)

NAME = '<b>"$\\x$" & 応力</b>'
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")

INSPECTION = """<meta charset="utf-8"><pre></pre><script>
function inspect(page) {
  document.querySelector("pre").textContent = JSON.stringify({
    widths: [...page.images].map(image => image.naturalWidth),
    nBold: page.querySelectorAll("b").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    text: page.body.innerText,
  });
}</script><iframe width="800" onload="inspect(this.contentDocument)" srcdoc="%s"></iframe>"""


def read_pictures(text):
    codes = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', text)
    return ["".join(ElementTree.fromstring(b64decode(x)).itertext()) for x in codes]


def read(path):
    """Return the text of the first page and that of the details, with cells between bars."""
    body = path.read_text("utf-8").partition("<body>")[2]
    body = re.sub('<td class="bar">.*?</td>', "", body).replace("</td>", "|")
    return [
        unescape(re.sub("<.*?>", "", x)) for x in body.split('<div class="details">')
    ]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    levels = create_levels(lambda f: lambda x: {NAME: f(x)})[1:]
    levels[0] = Level(levels[0].model, levels[0].cost, name=NAME)
    result = run(levels, create_space(("a", NAME + "x")), budget=15, units={NAME: NAME})
    path = tmp_path_factory.mktemp("report") / "report.html"
    return result.write_report(path, {NAME: 2.6}, title=NAME)


@pytest.fixture(scope="module")
def sampled():
    level = Level(lambda x: {"u": x[:, 0], "v": x[:, 1], "w": x.sum(1)}, 1, True)
    return run([level], algo_name="MC", budget=40, units={"v": "V"})


def test_the_report_is_whole_and_stands_alone(page):
    text = page.read_text("utf-8")
    # The first page may have had room for all the regions.
    assert re.findall("<h2>(?!Where it breaks)(.*)</h2>", text) == [
        *("The answer", "What drives it", "How sure it is", "What to do next"),
        *("Sign-off", "Statistics", "Which inputs matter", "The inputs", "The runs"),
        "To do the study again",
    ]
    assert not re.search(r'<script|<link|<b>|href=|src="(?!data:)', text)
    assert sum(NAME in picture for picture in read_pictures(text)) >= 4
    front, details = read(page)
    assert f"the probability that {NAME} reaches 2.6 {NAME}" in front
    assert "Uniform(a = 0, b = 1)" in details
    assert "seed|0|" in details


def test_the_shares_of_the_variance_are_right(page):
    """Of the variance of 5/12, the first input causes 1/12."""
    share = re.search(
        r"(?:\||\))a\|([\d.]+)%", read(page)[1].partition("Which inputs")[2]
    )
    assert float(share[1]) == pytest.approx(20, abs=4)


def test_outputs_labels_and_verdicts(sampled, tmp_path):
    """The probabilities are 0.9, 0.5 and 0.02, of which 40 runs settle the first and last."""
    path = sampled.write_report(
        tmp_path / "r.html",
        {"u": 0.1, "v": 0.5, "w": 1.8},
        risk={"u": 0.5, "v": 0.5, "w": 0.4},
        labels={"v": "voltage", "b": "supply"},
    )
    front = read(path)[0]
    for verdict in ("Fails: u reaches 0.1 in", "In doubt: voltage reaches 0.5 V in"):
        assert verdict in front
    assert re.search("Holds: .*w reaches 1.8", front)
    path = sampled.write_report(path, outputs="v", labels={"b": "supply"})
    front, details = read(path)
    assert "Mean of v: 0." in front
    assert float(re.search(r"supply\|([\d.]+)", front)[1]) > 95
    assert not re.search(r"\b[uw]\b", front + details)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": ["x"]}, 'output "x" is unknown'),
        ({"labels": {"vv": "voltage"}}, 'Did you mean "v"'),
        ({"risk": 0.1}, "needs a limit"),
        ({"thresh": {"u": 1}, "risk": 5}, "between 0 and 1"),
        ({"thresh": {"u": 1}, "risk": {"v": 0.1}}, 'limits are on "u"'),
        ({"thresh": {"x": 1}}, 'output "x" is unknown'),
    ],
)
def test_bad_arguments(sampled, arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sampled.write_report(tmp_path / "r.html", **arguments)


def test_a_design_names_its_limit_and_is_no_random_input(tmp_path):
    """The stress is (10 + u) / x, so the best section fails from u = 2.33."""
    designs, store = create_design_space(), tmp_path / "s.db"
    designs.add_variable("x", lower_bound=1, upper_bound=5, value=4)
    scenario = MultilevelScenario(
        [
            Level(
                lambda p: {"mass": p[:, 0], "stress": (10 + p[:, 1]) / p[:, 0]}, 1, True
            )
        ],
        "mass",
        designs,
        create_space("u", "OTNormalDistribution"),
        budget=14,
        store=store,
        units={"x": "cm2", "stress": "MPa"},
    )
    scenario.add_constraint("stress", "probability", thresh=5.0, value=0.01)
    scenario.execute()
    result = load_statistics(store)
    front, details = read(result.write_report(tmp_path / "r.html"))
    for text in (front, " ".join(str(result).split())):
        assert re.search(r"Design found: x = 2\.[45]\d* cm2", text)
        assert "probability that stress reaches 5 MPa must be at most 0.01." in text
        assert "stress_probability" not in text
    failing = float(re.search(r"u\|100%\|([\d.]+)", front)[1])
    assert failing == pytest.approx(norm.isf(0.01), abs=0.3)
    assert "x (cm2)|none|1 to 5|" in details
    assert "No uncertain input moves mass." in details
    assert "noisy" not in front
    # The table has the figure on which the design was judged, not a new one.
    rows = result._record.optimum.rows
    rows[0] = replace(rows[0], value=7.5, lower=7.1, upper=7.9)
    assert re.search(r"7\.5, between(?s:.*)mass +\| +7\.5 \(", str(result))
    assert not re.search(r"Uniform|[{}\[\]]", details)


@pytest.mark.skipif(BROWSER is None, reason="It needs Chromium.")
def test_in_a_browser(page, tmp_path):
    def browse(*arguments):
        options = (
            "--headless",
            *["--no-sandbox"] * (os.geteuid() == 0),
            "--disable-gpu",
            f"--user-data-dir={tmp_path}",
        )
        offline = (
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        )
        return subprocess.run(
            [BROWSER, *options, *offline, *arguments],
            capture_output=True,
            check=True,
            timeout=120,
        ).stdout.decode()

    text, frame = page.read_text("utf-8"), tmp_path / "frame.html"
    frame.write_text(INSPECTION % escape(text), "utf-8")
    dom = browse("--dump-dom", frame.as_uri())
    seen = json.loads(unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
    assert len(seen["widths"]) == len(read_pictures(text)) >= 5
    assert min(seen["widths"]) > 500
    assert (seen["nBold"], seen["overflow"]) == (0, 0)
    assert f"Probability of {NAME} >= 2.6 {NAME}: 0.0" in seen["text"]
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}", page.as_uri())
    n_pages = len(
        re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())
    )
    assert 2 <= n_pages <= 6


def test_a_curve_is_one_output_with_an_axis(tmp_path):
    """The first input sets the start; the second, the slope, and half of the ends.

    Up to the time 1, the variances are 1/12 and 9 t**2/12, whose integrals are as 1 to 3.
    """
    times = np.linspace(0, 1, 21)

    def model(x):
        whole = x[:, :1] + 3 * x[:, 1:] * times
        return {"v": whole, "w": np.where(times > 0.5 + x[:, 1:], np.nan, whole)}

    result = run(
        [Level(model, 1, True)],
        algo_name="MC",
        budget=60,
        axes={name: {"time": times} for name in "vw"},
        units={"v": "V", "time": "s"},
    )
    path = result.write_report(tmp_path / "r.html")
    (front, details), summary = read(path), " ".join(str(result).split())
    for text in (front, summary):
        assert re.search(
            r"Mean of v: it ranges from [\d.]+ V at 0 s to [\d.]+ V at 1 s", text
        )
        share = re.search(r"of w end early: (\d+)% .* at 1 s", text)[1]
        assert int(share) == pytest.approx(50, abs=25)
    assert "[" not in summary + front + details
    assert float(re.search(r"b\|([\d.]+)%", front)[1]) == pytest.approx(75, abs=3)
    pictures = "".join(read_pictures(path.read_text("utf-8")))
    for label in ("time (s)", "v (V)", "Total index", "runs that get there"):
        assert label in pictures


def test_a_field_stays_small(tmp_path):
    mesh = np.linspace(0, 1, 10_000)
    level = Level(lambda x: x[:, :1] + x[:, 1:] * mesh, 1)
    path = run([level], algo_name="MC", budget=60).write_report(tmp_path / "field.html")
    assert path.stat().st_size < 300_000
    assert "component" in read_pictures(path.read_text("utf-8"))[0]


def test_plain_tables_and_their_warnings(tmp_path):
    table = pd.DataFrame({"a": np.arange(5.0), "y": 3.0})
    with pytest.warns(MultilevelWarning):
        result = estimate_from_data([table], ["a"], "y")
    front = read(result.write_report(tmp_path / "report.html"))[0]
    assert "needs the distribution of the inputs" in front
    assert "too few to trust" in front


def test_bad_destinations(tmp_path):
    store = tmp_path / "runs.db"
    result = run(algo_name="MC", budget=100, store=store)
    with pytest.raises(ValueError, match="a store, whose runs would be lost"):
        result.write_report(store)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        result.write_report(tmp_path / "none" / "report.html")
