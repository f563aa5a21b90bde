"""Real programs as levels: their decks, their folders, their failures and their end."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from slurm_cluster import wait_for

from gemseo_mlmc import (
    Categorical,
    Command,
    Level,
    ModelFailureError,
    MultilevelDiscipline,
    MultilevelWarning,
    StoreError,
    create_uncertain_space,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.execution.command._templates import Text
from gemseo_mlmc.problems._base import create_uniform_space

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="They need sh and awk."),
    pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning"),
]

SPACE = create_uniform_space({"x": (0, 1)})
SOLVER = """\
echo run >> ../../../calls
awk '{ printf "Y = %.17g\\nZ = %.17g\\n0 0\\n2 %.17g\\n", $1 + $2, 10 * $1, 2 * $1 }' job.inp
"""
Y, Z = r"Y = (\S+)", r"Z = (\S+)"


@pytest.fixture
def here(tmp_path, monkeypatch):
    folder = tmp_path / "a study"
    folder.mkdir()
    monkeypatch.chdir(folder)
    (folder / "job.inp").write_text("{{ x }} {{ size }}\n")
    (folder / "solve.sh").write_text(SOLVER)
    (folder / "calls").touch()
    return folder


def count_calls(folder):
    return len((folder / "calls").read_text().split())


def create_solver(outputs=None, size=0, **options):
    return Command(
        "sh solve.sh",
        outputs or {"y": Y},
        ["job.inp"],
        ["solve.sh"],
        {"size": size},
        **options,
    )


def study(outputs=None, keep=True, **settings):
    levels = [
        Level(create_solver(outputs, size, keep=keep), cost)
        for size, cost in ((0.1, 0.3), (0, 1))
    ]
    defaults = {"algo_name": "MLMC", "budget": 10, "store": "study.db"}
    return estimate_statistics(levels, SPACE, **{**defaults, **settings})


def read_store(*columns):
    with closing(sqlite3.connect("study.db")) as store:
        query = f"SELECT {', '.join(columns)} FROM runs ORDER BY number"
        return np.array(store.execute(query).fetchall())


@given(st.floats(allow_nan=False))
def test_a_template_keeps_every_digit_that_fits(value):
    text = Text("{{ x }}", ("{{", "}}"), "").fill({"x": value})
    assert text == repr(value) or len(repr(value)) > 20 >= len(text)


def test_templates(here):
    (here / "case").mkdir()
    (here / "case/mesh").write_bytes(b"{{ kept }}")
    (here / "case/deck").write_bytes(
        b"\xb5 {{a}} ${#b} <<range>> <<'%.2e' % sqrt(pi)>> <<n>>\r\n"
        b"<<% for one in v %>>\r\n<<one>>\r\n<<% endfor %>>\r\n"
    )
    command = Command(
        "echo 1", {"y": {}}, ["case/deck"], ["case"], {"n": 3}, delimiters=["<<", ">>"]
    )
    assert set(command.io.input_grammar) == {"range", "pi", "n", "v"}
    command.execute({"range": np.array([0.1 + 0.2]), "v": np.array([1 / 3, 2])})
    assert (command.last_folder / "case/mesh").read_bytes() == b"{{ kept }}"
    assert (command.last_folder / "case/deck").read_bytes() == (
        b"\xb5 {{a}} ${#b} 0.30000000000000004 1.77e+00 3\r\n0.3333333333333333\r\n2.0\r\n"
    )


def test_a_template_is_sandboxed(here):
    command = Command("echo {{ x.__class__.__name__ }}", {"y": {}})
    with pytest.raises(ValueError, match="unsafe"):
        command.execute({"x": 1.0})


def test_a_label_stays_one_argument_through_several_commands(here):
    label = "north wing; $HOME 'a' \"b\" * {{ x }}"
    (here / "tool").write_text('#!/bin/sh\nprintf "%s|" "$#" "$@" "$UNIT" > seen\n')
    (here / "tool").chmod(0o755)
    commands = ["./tool {{ case }} --x={{ 2 * x }} '>'", ["cp", "seen", "the end"]]
    outputs = {"n": {"file": "the end", "pattern": r"^\d"}}
    command = Command(commands, outputs, environment={"UNIT": "mm"})
    assert command.execute({"case": label, "x": 1.5})["n"] == 3
    assert (command.last_folder / "seen").read_text() == f"3|{label}|--x=3.0|>|mm|"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"command": "ccx job > log"}, "no shell"),
        ({"command": "ccx 'job"}, "cannot be split"),
        ({"command": []}, "must be a text"),
        ({"command": "ccx {{ x"}, "other delimiters"),
        ({"command": "ccx {{ y }}"}, "both an output"),
        ({"templates": ["none.inp"]}, "does not exist"),
        ({"files": {"../up": "job.inp"}}, "inside the folder"),
        ({"files": ["."]}, "holds the runs"),
        ({"timeout": 0}, "positive"),
        ({"delimiters": "<>"}, "two texts"),
        ({"outputs": {}}, "where each output is"),
    ],
)
def test_bad_arguments(here, arguments, message):
    with pytest.raises(ValueError, match=message):
        Command(**{"command": "ccx job", "outputs": {"y": Y}, **arguments})


def test_an_unknown_name_is_refused_and_an_unused_input_warned_of(here):
    space = create_uniform_space({"x": (0, 1), "load": (0, 1)})
    settings = {"algo_name": "MC", "budget": 4}
    with pytest.warns(MultilevelWarning, match='No level uses.*"load"'):
        estimate_statistics([Level(create_solver(), 1)], space, **settings)
    (here / "job.inp").write_text("{{ x }} {{ laod }}\n")
    with pytest.raises(ValueError, match=r'job.inp.*"laod".*Did you mean "load"'):
        estimate_statistics([Level(create_solver(), 1)], space, **settings)
    assert count_calls(here) == 4


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sh -c 'seq 5000; echo singular >&2; exit 3'", "code 3.*5000.*singular"),
        ("echo diverged", 'output "y".*nothing matches.*diverged'),
        ("no-such-solver", "could not be started"),
        ("sh -c 'kill -KILL $$'", "signal 9"),
    ],
)
def test_a_failure_gives_the_folder_and_the_log(here, line, cause):
    level = Level(Command(["true {{ x }}", line], {"y": Y}), 1)
    with pytest.raises(ModelFailureError, match=f"(?s){cause}") as error:
        estimate_statistics([level], SPACE, algo_name="MC", budget=4)
    assert str(level.model.last_folder) in str(error.value)
    assert len(str(error.value)) < 1000


def test_a_retry_runs_again_and_a_corrected_pattern_does_not(here):
    solver = create_solver({"y": "W = (.*)"})
    for count in (1, 2):
        with pytest.raises(RuntimeError, match="nothing matches"):
            solver.execute({"x": 0.5})
        assert count_calls(here) == count
    corrected = create_solver({"y": Y, "z": Z})
    assert corrected.execute({"x": 0.5})["z"] == 5
    assert corrected.last_duration == solver.last_duration
    assert count_calls(here) == 2


@pytest.mark.parametrize("algo_name", ["MLMC", "Auto"])
def test_a_store_takes_added_and_corrected_outputs_with_no_run(here, algo_name):
    first = study({"y": Z}, algo_name=algo_name)
    count, before = count_calls(here), read_store("x", "batch", "duration", "level")
    outputs = {"z": Z, "y": Y, "u": {"column": 1, "axis": 0}}
    second = study(outputs, algo_name=algo_name, axes={"u": [0, 1]})
    assert count_calls(here) == count == sum(second.n_evaluations)
    assert (read_store("x", "batch", "duration", "level") == before).all()
    x, level = before[:, 0], before[:, 3]
    expected = np.transpose([10 * x, x + 0.1 * (level == 0), x])
    assert read_store("z", "y", '"u[1]"') == pytest.approx(expected)
    for result in (second, load_statistics("study.db")):
        mean = result.compute_mean()
        assert mean["z"] == pytest.approx(first.compute_mean()["y"], rel=0.02)
        assert mean["y"] == pytest.approx(mean["z"] / 10, rel=0.02)
    study(outputs, algo_name=algo_name, axes={"u": [0, 1]}, budget=13)
    assert count < count_calls(here) == len(read_store("x"))


def test_a_store_takes_other_derived_outputs_with_no_run(here):
    study()
    count = count_calls(here)
    for factor in (2, 3):
        study(derived={"w": lambda y, factor=factor: factor * y["y"]})
        assert read_store("w") == pytest.approx(factor * read_store("y"))
    assert count_calls(here) == count


def test_a_script_that_is_named_by_its_path_is_watched(here):
    for value in (1, 2):
        (here / "solve.sh").write_text(f"echo {value}")
        command = Command([["sh", str(here / "solve.sh")]], {"y": {}})
        assert command.execute()["y"] == value


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
def test_an_output_that_no_folder_has_leaves_the_store_whole(here, on_failure):
    first = study()
    count = count_calls(here)
    with pytest.raises(StoreError, match="nothing matches"):
        study({"y": Y, "w": "W = (.*)"}, on_failure=on_failure)
    shutil.rmtree("runs")
    with pytest.raises(StoreError, match="no finished run"):
        study({"y": Z}, on_failure=on_failure)
    assert study().compute_mean() == first.compute_mean()
    assert count_calls(here) == count


@pytest.mark.parametrize("name", ["job.inp", "solve.sh"])
def test_a_changed_file_is_checked_before_old_runs_serve(here, name):
    study()
    count, solver = count_calls(here), create_solver()
    (here / name).write_text((here / name).read_text().replace("\n", " \n"))
    study(keep=False)
    # A blank changes no result, as one run of each level shows.
    assert count_calls(here) == count + 2
    study(store="other.db", keep=False)
    assert count_calls(here) == 2 * count + 2
    assert len(list(here.glob("runs/*/*"))) == count
    if name == "solve.sh":
        with pytest.raises(ValueError, match="has changed since"):
            solver.execute({"x": 0.5})


def test_a_deck_that_never_worked_can_be_mended(here):
    (here / "solve.sh").write_text("exit 1")
    with pytest.raises(ModelFailureError):
        study()
    (here / "solve.sh").write_text(SOLVER)
    assert sum(study().n_evaluations) == count_calls(here)


def test_a_design_variable_reaches_the_template(here):
    command = Command("echo {{ (size - 2)**2 + x }}", {"y": {}}, parameters={"size": 0})
    discipline = MultilevelDiscipline(
        [Level(command, 1)], SPACE, ["size"], algo_name="MC", budget=4
    )
    means = [discipline.execute({"size": np.array([x])})["y_mean"][0] for x in (2, 3.5)]
    assert means[1] - means[0] == pytest.approx(2.25)


# A child, an orphan in the run's group, and an orphan that has left it.
FAMILY = """\
sleep 300 & echo $! > pids
(sleep 300 & echo $! >> pids)
($SETSID sleep 300 & echo $! >> pids)
mv pids ../../../pids
wait
"""


def start_family(here, has_daemon=True, **options):
    (here / "family.sh").write_text(FAMILY)
    environment = {"SETSID": "setsid" if has_daemon and shutil.which("setsid") else ""}
    return Command(
        "sh family.sh {{ x }}",
        {"y": Y},
        (),
        "family.sh",
        environment=environment,
        **options,
    )


def has_ended(here):
    for pid in (here / "pids").read_text().split():
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE:
                return False
    return True


def test_a_time_limit_ends_the_whole_tree_and_nothing_else(here):
    with psutil.Popen(["cat"], stdin=-1) as bystander:
        # On a loaded machine, the script may not get to its end within the first limit.
        for timeout in (0.3, 3, 30):
            with pytest.raises(RuntimeError, match=f"time limit of {timeout} s"):
                start_family(here, timeout=timeout).execute({"x": 0.5})
            if (here / "pids").exists():
                break
        wait_for(lambda: has_ended(here))
        assert bystander.poll() is None


@pytest.mark.parametrize("workers", ["serial", "processes", "threads"])
def test_ctrl_c_ends_the_whole_tree(here, workers):
    def interrupt():
        wait_for((here / "pids").exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    levels = [Level(start_family(here), 1)]
    threading.Thread(target=interrupt, daemon=True).start()
    with ThreadPoolExecutor(1) as pool:
        settings = {"processes": {"timeout": 300}, "threads": {"executor": pool}}
        with pytest.raises(KeyboardInterrupt):
            estimate_statistics(
                levels, SPACE, algo_name="MC", budget=4, **settings.get(workers, {})
            )
        wait_for(lambda: has_ended(here))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_solver_does_not_outlive_a_study_that_is_killed(here):
    command = start_family(here, has_daemon=False)
    driver = multiprocessing.get_context("fork").Process(
        target=command.execute, args=({"x": 0.5},)
    )
    driver.start()
    wait_for((here / "pids").exists)
    # It sleeps once it has told its guard of the solver, and waits for that.
    wait_for(lambda: psutil.Process(driver.pid).status() == psutil.STATUS_SLEEPING)
    os.kill(driver.pid, signal.SIGKILL)
    driver.join()
    wait_for(lambda: has_ended(here))


def test_a_category_reaches_a_template_as_its_label(here):
    labels = {"none": 0.5, "north wing": 0.5}
    space = create_uncertain_space({"outage": Categorical(labels)})
    level = Level(Command("expr length {{ outage }}", {"y": {}}), 1)
    estimate_statistics([level], space, algo_name="MC", budget=30, store="study.db")
    assert set(map(tuple, read_store("outage", "y"))) == {(0, 4), (1, 10)}
    # A point that comes again is read from its folder.
    assert len(list(here.glob("runs/*/*"))) == 2
