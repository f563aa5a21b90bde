import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import create_space, few_runs, run

from gemseo_mlmc import Level, MultilevelWarning
from gemseo_mlmc.cli._main import main

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def call(capsys):
    def call(*arguments):
        capsys.readouterr()
        assert main(list(map(str, arguments))) == 0
        return " ".join(capsys.readouterr().out.split())

    return call


def test_status_of_a_finished_study(call):
    result = run(algo_name="MLMC", budget=400, store="runs.db")
    text = call("status", "runs.db")
    assert "MLMC study is finished" in text
    assert str(result).splitlines()[0] in text
    for name, count in zip(result.level_names, result.n_evaluations):
        assert f"| {name} | {count:,} | 0 | 0 |" in text


def test_commands_leave_a_study_under_way_alone(call):
    """They run from within a model, while the study holds its store."""
    seen = {}

    def model(x):
        time.sleep(0.002 * len(x))
        seen["count"] = seen.get("count", 0) + len(x)
        if seen["count"] > 60 and "status" not in seen:
            before = Path("runs.db").read_bytes()
            seen["status"] = call("status", "runs.db")
            call("export", "runs.db")
            call("report", "runs.db")
            seen["is_same"] = Path("runs.db").read_bytes() == before
        return x.sum(1)

    run([Level(model, 1)], algo_name="MC", budget=500, batch_size=10, store="runs.db")
    assert seen["is_same"]
    counts = pd.read_csv("runs.csv").status.value_counts()
    assert f"| {counts['done']} | 0 | {counts['asked']} |" in seen["status"]
    assert f"spent {counts['done']} of a budget of 500" in seen["status"]
    seconds = float(seen["status"].partition("Time left: about ")[2].split()[0])
    assert 0.95 <= seconds / (0.002 * (500 - counts["done"])) < 10
    assert "not finished" in Path("runs.html").read_text("utf-8")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "json"])
@few_runs
def test_exported_runs_read_back(call, suffix):
    space = create_space(("level", "b"))
    first = run(None, space, algo_name="MLMC", budget=80, store="runs.db")
    path = Path(f"runs.{suffix}")
    assert f"{first.n_evaluations.sum():,} runs" in call(
        "export", "runs.db", "-o", path
    )
    second = run(None, space, algo_name="MLMC-MLCV", budget=80, runs=path)
    assert second.n_reused.tolist() == first.n_evaluations.tolist()
    rows = second.dataset.get_view(variable_names="y").to_numpy()
    assert (
        np.abs(rows - first.dataset.get_view(variable_names="y").to_numpy().T)
        .min(0)
        .max()
        < 1e-14
    )


def test_formulas_stay_text_and_failures_are_told(call):
    def model(x):
        if x[0, 0] > 0.9:
            msg = "<b>no mesh</b>"
            raise RuntimeError(msg)
        return {"@y": x.sum(1)}

    with pytest.warns(MultilevelWarning, match="skipped"):
        result = run(
            [Level(model, 1, name="=1+1")],
            create_space(("-a", "b")),
            algo_name="MC",
            budget=100,
            on_failure="skip",
            store="runs.db",
        )
    call("export", "runs.db")
    frame = pd.read_csv("runs.csv")
    assert list(frame) == [
        "id",
        "level",
        "level_name",
        "origin",
        "status",
        "'-a",
        "b",
        "'@y",
    ]
    assert set(frame.level_name) == {"'=1+1"}
    assert (frame.status == "failed").tolist() == frame["'@y"].isna().tolist()
    assert (frame.status == "failed").sum() == result.n_failures[0] > 0
    call("export", "runs.db", "-o", "runs.xlsx")
    cell = openpyxl.load_workbook("runs.xlsx").active["C2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    call("report", "runs.db")
    assert "&lt;b&gt;no mesh" in Path("runs.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["finished_with_failures", "asked_auto"])
def test_stores_of_the_last_release_stay_as_they_are(call, name):
    store = Path(shutil.copy(DATA / "release_0_2_0" / f"{name}.db", "."))
    before = store.read_bytes()
    assert ("is finished" in call("status", store)) == name.startswith("finished")
    call("export", store)
    if name.startswith("finished"):
        call("report", store)
    assert store.read_bytes() == before
    assert {path.suffix for path in Path().iterdir()} <= {".db", ".csv", ".html"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("status none.db", "no store"),
        ("report text.txt", "not a gemseo-mlmc store"),
        ("status cut.db", "damaged"),
        ("export runs.db -o runs.pdf", "must end in"),
        ("export runs.db -o runs.db", "would be lost"),
        ("report runs.db -o none/report.html", "does not exist"),
        ("report runs.db -o .", "a folder"),
        ("export", "required: STORE"),
        ("stats runs.db", "invalid choice"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys):
    run(algo_name="MC", budget=100, store="runs.db")
    Path("text.txt").write_text("some text")
    Path("cut.db").write_bytes(Path("runs.db").read_bytes()[:9000])
    capsys.readouterr()
    with pytest.raises(SystemExit) as caught:
        sys.exit(main(arguments.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert caught.value.code


def test_export_spares_a_table_that_has_the_name_of_the_store(call, capsys):
    run(algo_name="MC", budget=30, store="runs.db")
    call("export", "runs.db")
    call("export", "runs.db")
    Path("runs.csv").write_text("a,b,y\n1,2,3\n")
    assert main(["export", "runs.db"]) == 1
    assert "name a file with -o" in capsys.readouterr().err
    assert Path("runs.csv").read_text() == "a,b,y\n1,2,3\n"


def test_status_and_export_do_without_gemseo():
    """It takes seconds to load."""
    run(algo_name="MC", budget=30, store="runs.db")
    script = (
        "import sys; from gemseo_mlmc.cli._main import main; "
        "assert not main(['status', 'runs.db']) and not main(['export', 'runs.db']); "
        "assert not {'gemseo', 'openturns'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
