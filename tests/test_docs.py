"""The code in the README and in the manual runs, and the package keeps its shape."""

import re
import textwrap
from pathlib import Path

import pytest
from gemseo_api import DisciplineFactory, needs_umdo

import gemseo_mlmc

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^\.\. code-block:: python\n((?:\n|   .*\n)+)", re.MULTILINE)
PAGES = [
    p
    for p in (ROOT / "README.rst", *sorted(ROOT.glob("doc/*.rst")))
    if BLOCK.search(p.read_text("utf-8"))
]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[needs_umdo] * (p.stem == "umdo"), id=p.name)
        for p in PAGES
    ],
)
# The manual shows small studies, and what they warn of.
@pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning")
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(textwrap.dedent(block), names)
    assert set(names) & {*gemseo_mlmc.__all__, "analysis"}


def test_every_public_name_is_documented():
    documented = re.findall(r":: (\w+)", (ROOT / "doc/api.rst").read_text("utf-8"))
    assert set(gemseo_mlmc.__all__) <= set(documented)


def test_gemseo_imports_every_module():
    assert not [
        name for name in DisciplineFactory().failed_imports if "gemseo_mlmc" in name
    ]
