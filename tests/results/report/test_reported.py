"""A store keeps the figures that it reported, whatever comes later."""

import json
import sqlite3
from contextlib import closing
from importlib.metadata import version

import pytest
from support import few_runs, run

from gemseo_mlmc import load_statistics
from gemseo_mlmc.cli._main import main
from gemseo_mlmc.results.report._reported import describe_figures

QUANTILE = {"statistic": "quantile", "statistic_arguments": {"prob": 0.7}}
pytestmark = few_runs


def study(store, budget=40):
    return run(algo_name="MLMC", budget=budget, store=store, **QUANTILE)


def read(store):
    with closing(sqlite3.connect(store)) as database:
        query = "SELECT value FROM meta WHERE key = 'reported'"
        return json.loads(database.execute(query).fetchone()[0])


def test_each_result_is_kept_once_with_its_release(tmp_path):
    store = tmp_path / "s.db"
    results = [study(store, budget) for budget in (40, 40, 60, 40)]
    records = read(store)
    assert [record["release"] for record in records] == [version("gemseo-mlmc")] * 2
    for record, result in zip(records, results[1:]):
        figures = {figure["name"]: figure for figure in record["figures"]}
        assert list(figures) == [
            "70% quantile of y",
            "Mean of y",
            "Standard deviation of y",
        ]
        estimate, figure = (
            result.estimate("quantile", prob=0.7)["y"],
            record["figures"][0],
        )
        lower, upper = estimate.compute_confidence_interval()
        assert [figure[k] for k in ("value", "lower", "upper")] == [
            *estimate.value,
            *lower,
            *upper,
        ]
        assert record["cost"] == result.cost


@pytest.fixture
def signed(tmp_path):
    """Return a store as a release with other figures would have left it."""
    store = tmp_path / "s.db"
    study(store)
    (record,) = read(store)
    record["release"] = "0.3.5"
    record["figures"][1].update(value=7.25, standard_error=0.5, lower=6.25, upper=8.25)
    with closing(sqlite3.connect(store)) as database, database:
        statement = "UPDATE meta SET value = ? WHERE key = 'reported'"
        database.execute(statement, [json.dumps([record])])
    return store


def test_the_report_shows_the_signed_figure_beside_the_new_one(signed, tmp_path):
    content = signed.read_bytes()
    page = load_statistics(signed).write_report(tmp_path / "r.html").read_text("utf-8")
    rows = page.split("Figures as reported")[1].split("<tr>")
    (index,) = (i for i, row in enumerate(rows) if "6.25 to 8.25" in row)
    assert ">0.3.5<" in rows[index]
    assert f">{version('gemseo-mlmc')}, now<" in rows[index + 1]
    assert signed.read_bytes() == content


def test_figures_that_have_not_moved_are_not_shown_twice(tmp_path):
    study(tmp_path / "s.db")
    result = load_statistics(tmp_path / "s.db")
    records = result._record.reported
    figure = records[0]["figures"][1]
    for shift, is_shown in ((0.01, False), (0.5, True)):
        figure["value"] += shift * figure["standard_error"]
        assert bool(describe_figures(records, result)) == is_shown


def test_a_new_release_adds_its_figures_and_replaces_none(signed, capsys):
    before = read(signed)
    mean = study(signed).compute_mean()["y"]
    *kept, new = read(signed)
    assert kept == before
    assert new["figures"][1]["value"] == mean
    main(["status", str(signed)])
    lines = capsys.readouterr().out.splitlines()
    (index,) = (i for i, line in enumerate(lines) if "6.25 to 8.25" in line)
    assert "| 0.3.5 " in lines[index]
    assert f"| {version('gemseo-mlmc')} " in lines[index + 1]
