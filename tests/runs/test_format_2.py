"""A store of format 2 as it was first written. Never rewrite the file.

It holds a Study that was told every other run of its first batch, then a finished one.
"""

import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support import Counter, assert_near, assert_same, create_levels, create_space, run

from gemseo_mlmc import Study, load_statistics

pytestmark = pytest.mark.filterwarnings("ignore:The runs are too few")
HERE = Path(__file__).parents[1]
FIGURES = {
    "mean": [1.5484394686370748, 0.07048527723419407],
    "variance": [0.49431417230646413, 0.07202804416571094],
    "median": [1.4233746187321055, 0.374190872123378],
}


@pytest.fixture
def store(tmp_path):
    return shutil.copy(HERE / "data" / "format_2.db", tmp_path)


def test_finished_study_keeps_its_figures(store):
    result, levels = load_statistics(store), create_levels(Counter)
    assert result.n_evaluations.tolist() == [160, 13, 3]
    for name, figures in FIGURES.items():
        estimate = result.estimate(name)["y"]
        assert [*estimate.value, *estimate.standard_error] == pytest.approx(
            figures, rel=1e-9
        )
    assert_same(run(levels, algo_name="MLMC-CV[0]", budget=12, store=store), result)
    assert not any(level.model.count for level in levels)


def test_half_told_study_goes_on(store):
    levels = create_levels()
    study = Study(
        levels, create_space(), algo_name="MLMC", budget=20, seed=1, store=store
    )
    ids = study.ask().id.tolist()
    assert (len(ids), ids[0], ids[-1]) == (12, "L0-fa4d6d2b-1", "L2-4f6cd25a-3")
    while len(runs := study.ask()):
        x = runs[["a", "b"]].to_numpy()
        study.tell(runs.assign(y=np.choose(runs.level, [v.model(x) for v in levels])))
    assert_near(study.statistics.estimate("mean")["y"], 1.5, 0.1)


def test_the_query_of_the_manual(store):
    page = (HERE.parent / "doc" / "store_format.rst").read_text("utf-8")
    with closing(sqlite3.connect(store)) as database:
        rows = database.execute(re.search("SELECT .*;", page)[0]).fetchall()
        names = [row[1] for row in database.execute("PRAGMA table_info(runs)")]
    assert sum(row[3] for row in rows if row[2] == "asked") == 12
    assert [name for name in names if f"``{name}``" not in page] == ["a", "b", "y"]
