"""The summary and the report name the largest source of error, and what would reduce it."""

import re

import numpy as np
import pytest
from scipy.stats import norm
from support import run
from test_report import read, read_pictures
from test_summary import flatten

from gemseo_mlmc import Categorical, Level, Measured, create_uncertain_space


def create_meshes():
    """Return meshes whose mean is 1 + h**1.5, so that the last step is known."""
    return [
        Level(
            lambda x, h=h: x.sum(1) + h**1.5 * (0.5 + x[:, 0]),
            (0.1 / h) ** 2,
            True,
            mesh_size=h,
        )
        for h in (0.4, 0.2, 0.1)
    ]


def test_the_grid_convergence_study(tmp_path):
    result = run(create_meshes(), budget=12, units={"y": "mm"})
    text = flatten(result)
    assert "limit of a zero mesh size" in text
    assert "leaves out" not in text
    shares = {
        k: v[0] ** 2 for k, v in result.estimate("mean")["y"].error_budget.items()
    }
    assert f"the mesh ({shares['mesh'] / sum(shares.values()):.0%})" in text
    assert ("A finer mesh, of size" in text) == (shares["mesh"] > shares["runs"])
    front, details = read(result.write_report(tmp_path / "r.html"))
    assert "The mesh|" in front
    for title, exact, tolerance in (
        ("size 0.4", 1 + 0.4**1.5, 0.02),
        ("Observed order", 1.5, 0.05),
        # The finest mesh's error is 0.1**1.5, and the safety factor 1.25.
        ("Grid convergence index", 1.25 * 0.1**1.5, 0.1),
    ):
        figure = float(re.search(rf"{title}\|([\d.]+)", details)[1])
        assert figure == pytest.approx(exact, rel=tolerance)


def test_a_named_algorithm_tells_its_bias():
    text = flatten(run(create_meshes(), algo_name="MLMC", budget=100))
    bias = float(re.search(r"about ([\d.]+) from the limit", text)[1])
    assert bias == pytest.approx(0.1**1.5, rel=0.4)


def test_the_input_that_needs_more_tests(tmp_path):
    """The errors of the two means are about 1 / sqrt(8) and 1 / sqrt(200)."""
    space = create_uncertain_space(
        {
            "few": Measured(10 + norm.ppf((np.arange(8) + 0.5) / 8), law="normal"),
            "many": Measured(10 + norm.ppf((np.arange(200) + 0.5) / 200), law="normal"),
            "joint": Categorical({"tight": 0.7, "loose": 0.3}),
            "gravity": 9.81,
        }
    )
    result = run(
        [Level(lambda x: x[:, 0] + x[:, 1] + 8 * x[:, 2], 1, True)], space, budget=20
    )
    text = flatten(result)
    assert int(re.search(r"from the 8 measurements of few \((\d+)%", text)[1]) > 80
    assert "More tests of few would help most: about 32" in text
    path = result.write_report(tmp_path / "r.html", {"y": 30}, labels={"few": "yield"})
    front, details = read(path)
    assert "uncertainty of yield, many and joint?" in front
    assert re.search(r"joint\|\d+%\|loose\|", front)
    for law in ("8 measurements: a normal law", "tight 70%, loose 30%", "a constant"):
        assert law in details
    assert any("200 measurements" in x for x in read_pictures(path.read_text("utf-8")))
