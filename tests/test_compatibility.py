"""Stores as earlier releases wrote them. Never rewrite the files in data/."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support import Counter, assert_near, create_levels, create_space, run

from gemseo_mlmc import StoreError, Study, load_statistics


def copy(name, folder):
    return shutil.copy(Path(__file__).parent / "data" / name, folder)


def test_store_of_format_1(tmp_path):
    store = copy("format_1.db", tmp_path)
    result = load_statistics(store)
    assert result.n_evaluations.tolist() == [160, 13, 3]
    assert result.compute_mean()["y"][0] == pytest.approx(1.5484394686370748, rel=1e-9)
    assert_near(result.estimate("median")["y"], 1.5, 0.5)
    runs = result.dataset
    assert runs.output_dataset.to_numpy()[:, 0] == pytest.approx(
        create_levels()[-1].model(runs.input_dataset.to_numpy())
    )
    levels = create_levels(Counter)
    run(levels, algo_name="MLMC-CV[0]", budget=12, store=store)
    assert sum(v.model.count for v in levels) < 0.2 * result.n_evaluations.sum()


def finish(study):
    while len(runs := study.ask()):
        x = runs[["a", "b", "c"]].to_numpy()
        gap = 0.2 * (runs.level == 0) * np.sin(40 * x[:, 0] * x[:, 1])
        study.tell(runs.assign(y=np.exp(np.sin(6 * x)).prod(1) + gap))
    return study.statistics


def test_half_told_study_keeps_the_choices_of_revision_1(tmp_path):
    """The figures are those that release 0.1.0 asks for and ends with."""
    settings = {"budget": 200, "store": copy("revision_1.db", tmp_path)}
    arguments = [0.05, 1], create_space("abc")
    ids = Study(*arguments, **settings).ask().id
    assert (len(ids), *ids.iloc[[0, -1]]) == (864, "L0-e411135b-385", "L1-e411135b-95")
    result = finish(Study(*arguments, **settings))
    assert result.n_evaluations.tolist() == [2048, 96]
    assert result.compute_mean()["y"][0] == pytest.approx(2.1227867651508663, rel=1e-9)
    assert Study(*arguments, **settings).is_finished
    assert finish(Study(*arguments, budget=200)).n_evaluations.tolist() != [2048, 96]


def test_newer_revision_is_read_but_not_resumed(tmp_path):
    store = tmp_path / "study.db"
    result = run(budget=30, store=store)
    with closing(sqlite3.connect(store)) as database, database:
        database.execute(
            "UPDATE meta SET value = json_set(value, '$.revision', 99) "
            "WHERE key LIKE 'study/%'"
        )
    content = store.read_bytes()
    with pytest.raises(StoreError, match="from a newer release"):
        run(budget=30, store=store)
    assert store.read_bytes() == content
    assert str(load_statistics(store)) == str(result)
