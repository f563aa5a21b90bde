import multiprocessing
import os
import resource
import shutil
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support import (
    MEAN,
    SAMPLED,
    Counter,
    allow,
    assert_near,
    assert_same,
    create_levels,
    create_space,
    few_runs,
    peaked_step,
    run,
    run_sample,
    skipped_points,
)

from gemseo_mlmc import (
    Level,
    ModelFailureError,
    MultilevelWarning,
    StoreError,
    load_statistics,
)
from gemseo_mlmc.problems import create_ode_level, create_ode_problem
from gemseo_mlmc.runs._store import Store


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.db"


def count(levels):
    return np.array([level.model.count for level in levels])


def run_in_child(function):
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    process.join()
    return process.exitcode


@pytest.mark.parametrize("algo_name", ["MLMC", "MLMC-MLCV", "MLBLUE", "Auto"])
@few_runs
def test_reopen_resume_and_extend(store, algo_name):
    levels = create_levels(Counter)
    if algo_name == "Auto":
        del levels[0]
    settings = {"algo_name": algo_name, "store": store}
    budget = 12 if algo_name == "Auto" else 60
    first = run(levels, budget=budget, **settings)
    loaded = load_statistics(store)
    assert_same(loaded, first)
    assert str(loaded) == str(first)
    assert loaded.compute_quantile(0.8)["y"] == first.compute_quantile(0.8)["y"]
    assert_same(run(levels, budget=budget, **settings), first)
    assert count(levels).tolist() == first.n_evaluations.tolist()
    for goal in (
        {"budget": 2.5 * budget},
        {"rmse": 0.5 * first.estimate("mean")["y"].standard_error[0]},
    ):
        larger = run(levels, **goal, **settings)
        assert count(levels).tolist() == larger.n_evaluations.tolist()
    assert larger.cost > 2.3 * budget
    assert_same(run(levels, budget=budget, **settings), first)
    assert_same(load_statistics(store), larger)
    assert [path.name for path in store.parent.iterdir()] == ["study.db"]


def test_another_algorithm_reuses_the_runs(store):
    run(algo_name="MLMC", budget=200, store=store)
    levels = create_levels(Counter)
    result = run(levels, algo_name="MLMC-CV[0]", budget=200, store=store)
    assert_same(result, run(algo_name="MLMC-CV[0]", budget=200))
    assert (count(levels)[1:] < 0.3 * result.n_evaluations[1:]).all()


@few_runs
@allow("The levels .* cost more")
@peaked_step
def test_open_ended_and_measured_costs_resume(store):
    space = create_ode_problem(None).uncertain_space
    first = run(create_ode_level, space, rmse=0.02, store=store)
    assert_same(run(create_ode_level, space, rmse=0.02, store=store), first)
    assert (
        load_statistics(store).estimate("mean")["y"].bias
        == first.estimate("mean")["y"].bias
    )
    models, other = (
        [level.model for level in create_levels()],
        store.with_name("other.db"),
    )
    assert_same(
        *(run(models, algo_name="MLMC", budget=80, store=other) for _ in range(2))
    )


@pytest.mark.parametrize(
    ("algo_name", "budget"),
    [("MLMC", 100), ("MLMC-MLCV", 100), ("Auto", 12)],
)
def test_killed_study_repeats_only_the_runs_in_flight(store, algo_name, budget):
    settings = {"algo_name": algo_name, "budget": budget}
    expected = run(**settings)
    finished = multiprocessing.get_context("fork").Value("i", 0, lock=False)

    def wrap(function):
        def model(x):
            calls.append(1)
            if len(calls) == 4:
                os.kill(os.getpid(), signal.SIGKILL)
            finished.value += len(x)
            return function(x)

        return model

    calls, n_kills = [], 0
    while code := run_in_child(
        lambda: run(create_levels(wrap), store=store, **settings)
    ):
        assert code == -signal.SIGKILL
        n_kills += 1
    assert n_kills >= 3
    assert_same(load_statistics(store), expected)
    assert finished.value == expected.n_evaluations.sum()


@few_runs
@skipped_points
def test_failed_study_can_be_read_then_resumed(store):
    def wrap(function):
        def model(x):
            return np.where(is_broken and counter.count > 300, np.nan, counter(x))

        counter = Counter(function)
        return model

    is_broken, settings = True, {"algo_name": "MLMC", "budget": 200}
    with pytest.raises(ModelFailureError, match="the same call resumes"):
        run(create_levels(wrap), store=store, **settings)
    with pytest.warns(MultilevelWarning, match="not finished"):
        assert_near(load_statistics(store).estimate("mean")["y"], MEAN, 0.08)
    is_broken = False
    assert_same(run(create_levels(wrap), store=store, **settings), run(**settings))
    assert_same(load_statistics(store), run(**settings))


@skipped_points
def test_skipped_failures_are_not_run_again(store):
    model = Counter(lambda x: np.where(x[:, 0] > 0.8, np.nan, x[:, 1]))
    settings = {"algo_name": "MC", "budget": 50, "on_failure": "skip", "store": store}
    first, second = (run([Level(model, 1)], **settings) for _ in range(2))
    assert_same(first, second)
    assert_same(first, load_statistics(store))
    assert model.count == 50


def set_version(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")


def write_other_database(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE runs (x)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("a,b\n" * 500), "is not a gemseo-mlmc store"),
        (lambda path: path.write_text("a"), "is not a gemseo-mlmc store"),
        (write_other_database, "is not a gemseo-mlmc store"),
        (lambda path: os.truncate(path, 8192), "cut short"),
        (lambda path: os.truncate(path, path.stat().st_size - 10), "cut short"),
        (set_version, "newer format 3"),
    ],
)
@few_runs
def test_bad_file_is_left_as_it_was(store, spoil, message):
    run(algo_name="MLMC", budget=50, store=store)
    spoil(store)
    content = store.read_bytes()
    with pytest.raises(StoreError, match=message):
        run(algo_name="MLMC", budget=50, store=store)
    with pytest.raises(StoreError, match=message):
        load_statistics(store)
    assert store.read_bytes() == content


@pytest.mark.parametrize(
    ("levels", "space", "message"),
    [
        (None, create_space("ac"), 'set aside, as "b" varied'),
        (None, create_space(maximum=1.001), "still hold.\n"),
        (create_levels()[1:], None, 'as the level "level 0" is gone'),
        (
            [Level(v.model, v.cost, name=f"new {v.cost}") for v in create_levels()],
            None,
            "still hold.\n",
        ),
    ],
)
@allow("The runs are too few|MLMC trains no")
def test_other_study_keeps_the_former_runs(store, levels, space, message, caplog):
    first = run(algo_name="MLMC", budget=50, store=store)
    result = run(levels, space, algo_name="MLMC", budget=50, store=store)
    assert message in caplog.text
    assert_near(result.estimate("mean")["y"], MEAN, 0.1)
    with closing(sqlite3.connect(store)) as database:
        (count,) = database.execute(
            "SELECT COUNT(*) FROM edition_1_run_rows"
        ).fetchone()
    assert count == first.n_evaluations.sum()


@few_runs
def test_second_writer_is_refused(store):
    def model(x):
        with pytest.raises(StoreError, match="another writer"):
            run(algo_name="MC", budget=5, store=store)
        return x[:, 0]

    assert run([Level(model, 1)], algo_name="MC", budget=5, store=store).cost == 5


def try_to_write(store):
    """Tell whether another process could become the writer."""

    def write():
        try:
            Store(store, writable=True).close()
        except StoreError:
            os._exit(3)

    process = multiprocessing.get_context("fork").Process(target=write)
    process.start()
    process.join()
    return {0: True, 3: False}[process.exitcode]


def test_the_lock_outlives_a_copy_of_the_folder(tmp_path):
    (folder := tmp_path / "study").mkdir()
    with Store(folder / "s.db", writable=True):
        shutil.copytree(folder, tmp_path / "backup")
        assert not try_to_write(folder / "s.db")
        assert try_to_write(tmp_path / "backup" / "s.db")
        assert not try_to_write(folder / "s.db")
    assert try_to_write(folder / "s.db")


def test_a_fork_that_outlives_a_killed_writer_does_not_hold_its_lock(store):
    context = multiprocessing.get_context("fork")
    has_started, may_end = context.Event(), context.Event()

    def write():
        with Store(store, writable=True):
            if not os.fork():
                has_started.set()
                may_end.wait(30)
                os._exit(0)
            has_started.wait(30)
            os.kill(os.getpid(), signal.SIGKILL)

    process = context.Process(target=write)
    process.start()
    process.join()
    try:
        assert try_to_write(store)
    finally:
        may_end.set()


def test_a_missing_folder_is_not_created(tmp_path):
    with pytest.raises(StoreError, match="check its folder"):
        Store(tmp_path / "none" / "s.db", writable=True)
    assert not list(tmp_path.iterdir())


def test_a_commit_syncs_the_folder_after_the_journal_is_removed(store):
    with Store(store, writable=True) as opened, opened.write():
        modes = [
            opened._execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("journal_mode", "synchronous")
        ]
    assert modes == ["delete", 3]


def test_full_disk_keeps_the_runs_so_far(store):
    def fill():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
        with pytest.raises(StoreError, match="disk may be full"):
            run(algo_name="MLMC", budget=500, store=store)

    assert run_in_child(fill) == 0
    levels = create_levels(Counter)
    result = run(levels, algo_name="MLMC", budget=500, store=store)
    assert_same(result, run(algo_name="MLMC", budget=500))
    assert count(levels).sum() < result.n_evaluations.sum() - 500


@skipped_points
def test_resume_with_a_known_mean_and_later_failures(store):
    def create():
        cheap, _, reference = create_levels()
        return [
            Level(lambda x: x[:, 1], cheap.cost, known_mean={"y": 0.5}),
            Level(lambda x: np.where(x[:, 0] > 0.97, np.nan, reference.model(x)), 1),
        ]

    settings = {"budget": SAMPLED, "on_failure": "skip", "store": store}
    first = run_sample(create(), **settings)
    assert first.n_failures.any()
    assert_same(run_sample(create(), **settings), first)
