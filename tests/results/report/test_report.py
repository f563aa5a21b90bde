import json
import re
import shutil
import subprocess
from base64 import b64decode
from html import escape, unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support import create_levels, create_space, run
from test_summary import OPTIMUM

from gemseo_mlmc import Level, MultilevelWarning, estimate_from_data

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


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    levels = create_levels(lambda f: lambda x: {NAME: f(x)})
    levels[0] = Level(levels[0].model, levels[0].cost, name=NAME)
    result = run(levels, create_space(("a", NAME + "x")), budget=15)
    result._report.optimum = OPTIMUM
    path = tmp_path_factory.mktemp("report") / "report.html"
    return result.write_report(path, {NAME: 2.6}, title=NAME)


def test_the_report_is_whole_and_stands_alone(page):
    text = page.read_text("utf-8")
    assert [title.split()[0] for title in re.findall("<h2>(.*)</h2>", text)] == [
        *("Statistics", "Where", "Distribution", "Which", "Agreement", "Cost"),
        *("Failed", "To"),
    ]
    assert text.index("Design found by") < text.index("Mean of") < text.index("<h2>")
    assert not re.search(r'<script|<link|<b>|href=|src="(?!data:)', text)
    assert "Uniform(a = 0, b = 1)" in text
    assert re.search(r">seed</td><td[^>]*>0<", text)
    assert all(NAME in picture for picture in read_pictures(text))


def test_the_shares_of_the_variance_are_right(page):
    """Of the variance of 5/12, the first input causes 1/12."""
    share = re.search(r">a</td><td[^>]*>([\d.]+)% \(", page.read_text("utf-8"))
    assert float(share[1]) == pytest.approx(20, abs=4)


@pytest.mark.skipif(BROWSER is None, reason="It needs Chromium.")
def test_in_a_browser(page, tmp_path):
    def browse(*arguments):
        options = (
            "--headless",
            "--no-sandbox",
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
    assert f"Probability of {NAME} >= 2.6 at this design: 0.0" in seen["text"]
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}", page.as_uri())
    n_pages = len(
        re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())
    )
    assert 2 <= n_pages <= 6


def test_a_field_stays_small(tmp_path):
    mesh = np.linspace(0, 1, 10_000)
    level = Level(lambda x: x[:, :1] + x[:, 1:] * mesh, 1)
    path = run([level], algo_name="MC", budget=60).write_report(tmp_path / "field.html")
    assert path.stat().st_size < 300_000
    assert "Component (one in 25)" in read_pictures(path.read_text("utf-8"))[0]


def test_plain_tables_and_their_warnings(tmp_path):
    table = pd.DataFrame({"a": np.arange(5.0), "y": 3.0})
    with pytest.warns(MultilevelWarning):
        result = estimate_from_data([table], ["a"], "y")
    text = result.write_report(tmp_path / "report.html").read_text("utf-8")
    assert "needs the distribution of the inputs" in text
    assert text.index("too few to trust") < text.index("<h2>")


def test_bad_destinations(tmp_path):
    store = tmp_path / "runs.db"
    result = run(algo_name="MC", budget=100, store=store)
    with pytest.raises(ValueError, match="a store, whose runs would be lost"):
        result.write_report(store)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        result.write_report(tmp_path / "none" / "report.html")
