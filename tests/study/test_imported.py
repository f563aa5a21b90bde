"""Runs made before: they train surrogates, bias nothing, and find their levels."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import assert_near, assert_same, create_space, run

from gemseo_mlmc import Level, MultilevelWarning, Study
from gemseo_mlmc.cli._main import main

# Small studies keep these tests quick.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The runs are too few",
    "ignore:The surrogates and the cheaper levels explain",
    "ignore:Two levels differ mostly",
)

MEAN = np.sinh(1) * (1 - np.cos(4)) / 4 + (1 - np.cos(5)) / 15
QUICK = {"doe_algo_name": "LHS", "sampling_ratio": 10}
SPOILT = "ignore:The imported runs spoil"


def coarse(x):
    return np.exp(2 * x[:, 0] - 1) * np.sin(4 * x[:, 1])


def fine(x):
    return coarse(x) + np.sin(5 * x[:, 0]) / 3


def create_levels(names=("coarse", "fine"), cost=0.2):
    return [Level(coarse, cost, name=names[0]), Level(fine, 1, name=names[1])]


def tabulate(model, size=80, power=1.5):
    """Return runs that crowd into a corner: their average is far from the mean."""
    x = np.random.default_rng(0).random((size, 2)) ** power
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": model(x)})


def study(runs=None, algo_name="MLMC-CV", levels=None, space=None, **settings):
    levels = levels or create_levels()
    settings = {
        "budget": 40,
        "surrogate_sizes": (3,) * len(levels),
        **QUICK,
        **settings,
    }
    return run(levels, space, algo_name=algo_name, runs=runs, **settings)


def get_mean(result):
    return result.estimate("mean")["y"]


@pytest.mark.parametrize(
    ("algo_name", "gain", "n_seeds"),
    [
        *[
            (name, 5, 3)
            for name in ("CV", "MLCV", "MLMC-CV", "MLMC-MLCV", "MLBLUE-MLCV")
        ],
        # This gain is 1.45 on average, with a deviation of 0.4 from seed to seed.
        ("MLMC-CV[0]", 1.3, 40),
        ("MLMC-MLCV[0]", 5, 3),
    ],
)
def test_runs_help_and_are_free(algo_name, gain, n_seeds):
    runs, gains, hits = [tabulate(coarse), tabulate(fine)], [], []
    for seed in range(n_seeds):
        settings = {"algo_name": algo_name, "surrogate_sizes": (8, 4), "seed": seed}
        result = study(runs, **settings)
        assert result.n_reused.tolist() == [80, 80]
        assert result.cost == pytest.approx(result.n_evaluations @ [0.2, 1])
        assert 38 < result.cost <= 40
        helped, alone = get_mean(result), get_mean(study(**settings))
        lower, upper = helped.compute_confidence_interval(0.9999)
        hits.append(lower <= MEAN <= upper)
        gains.append(alone.standard_error / helped.standard_error)
    assert np.mean(gains) >= gain
    # Five runs of the reference, which get a warning, can agree by chance.
    assert np.mean(hits) >= 0.9


@pytest.mark.filterwarnings(SPOILT)
def test_runs_of_one_level_do_not_spoil_a_small_step():
    # Less the cheap level's surrogate, they would be mostly that surrogate's error.
    def rough(x):
        return np.sin(40 * x.prod(1))

    levels = [Level(rough, 0.2), Level(lambda x: rough(x) + x[:, 0] / 100, 1)]
    runs = [None, tabulate(levels[1].model)]
    results = [
        study(runs, levels=levels, surrogate_sizes=(9, 9), seed=seed)
        for seed in range(3)
    ]
    for result in results:
        assert result.surrogate_q2["level 1 - rough"]["y"] == pytest.approx(1)
    assert not np.median(["spoil" in str(result.warnings) for result in results])


BAD_RUNS = {
    "corner": [tabulate(f, 30, power=8) for f in (coarse, fine)],
    "units": [tabulate(lambda x, f=f: 273 + f(x), 30) for f in (coarse, fine)],
    "swapped": [tabulate(f, 30) for f in (fine, coarse)],
}


@pytest.mark.filterwarnings(SPOILT)
@pytest.mark.parametrize("fault", BAD_RUNS)
def test_bad_runs_bias_nothing(fault):
    settings = {"algo_name": "MLCV", "budget": 100}
    means = [get_mean(study(BAD_RUNS[fault], seed=k, **settings)) for k in range(6)]
    errors = np.array([mean.value - MEAN for mean in means])
    claimed = np.sqrt(np.mean([mean.standard_error**2 for mean in means]))
    assert claimed < 0.1
    assert abs(errors.mean()) < 3.5 * claimed / len(means) ** 0.5
    assert np.sqrt(np.mean(errors**2)) < 2 * claimed


@pytest.mark.parametrize("fault", ["units", "swapped"])
def test_runs_that_contradict_the_levels_are_reported(fault):
    with pytest.warns(MultilevelWarning, match="check their units and their levels"):
        result = study(BAD_RUNS[fault], surrogate_sizes=(40, 15), budget=70)
    assert_near(get_mean(result), MEAN, 0.03)


def test_inputs_in_other_units_are_reported():
    runs = tabulate(fine, power=1) * [1000, 1000, 1]
    with pytest.warns(MultilevelWarning, match="check the units of their inputs"):
        assert_near(get_mean(study(runs)), MEAN)


@pytest.mark.parametrize(
    "settings",
    [
        *({"algo_name": name} for name in ("MC", "MLMC", "MFMC", "W-RDiff", "MLBLUE")),
        *({"algo_name": name} for name in ("ACV-IS", "ACV-MF", "ACV-KL")),
        {"algo_name": "MLMC-CV", "surrogate": "Taylor"},
    ],
    ids=lambda settings: settings["algo_name"],
)
def test_the_other_algorithms_say_that_they_cannot_use_them(settings):
    with pytest.warns(MultilevelWarning, match="cannot use the imported runs"):
        result = run(create_levels(), runs=BAD_RUNS["units"], budget=40, **settings)
    assert_near(get_mean(result), MEAN, 0.3)


def assert_unseen(result):
    """Check that no run that trains the surrogates is at a point of the sample."""
    sampled = np.vstack([group.inputs for group in result._estimator.groups])
    imported = np.vstack([x for blocks in result._evidence.imported for x, _ in blocks])
    assert len(imported)
    assert not set(sampled[:, 0]) & set(imported[:, 0])


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    store = tmp_path_factory.mktemp("earlier") / "earlier.db"
    return study(store=store), store


def test_a_store_and_a_result_bring_the_same_runs(earlier):
    result, store = earlier
    again = study(result)
    assert again.n_reused.tolist() == result.n_evaluations.tolist()
    assert_unseen(again)
    for runs in (store, str(store)):
        assert_same(study(runs), again)


def test_a_second_study_of_a_store_avoids_its_imported_points(earlier, tmp_path):
    study(earlier[0], store=tmp_path / "s.db")
    for runs, name in ((earlier[0], "MLMC-MLCV"), (None, "MLCV")):
        assert_unseen(study(runs, name, store=tmp_path / "s.db"))


def test_a_study_under_way_is_not_trained_on_its_next_points(tmp_path):
    larger = study(budget=80, surrogate_sizes=(4, 4))
    study(store=tmp_path / "s.db", budget=20)
    with pytest.warns(MultilevelWarning, match="the same seed"):
        result = study(larger, store=tmp_path / "s.db", budget=80)
    assert_unseen(result)


def test_a_list_a_dictionary_and_a_lone_table():
    table = tabulate(fine, 20)
    listed = study([None, table])
    assert listed.n_reused.tolist() == [0, 20]
    for runs in ({"fine": table}, table):
        assert_same(study(runs), listed)
    both = study({"fine": table, "coarse": tabulate(coarse, 30)})
    assert both.n_reused.tolist() == [30, 20]


def test_a_cheap_table_with_an_input_less_and_fill_values():
    table = tabulate(lambda x: x[:, 0], 20).drop(columns="b")
    table.loc[:2, "y"] = -1
    levels = [Level(lambda x: x[:, 0], 0.2, name="coarse"), create_levels()[1]]
    with pytest.warns(MultilevelWarning) as caught:
        result = study({"coarse": table}, levels=levels, fill_values=[-1])
    assert 'has no input "b"' in str(caught[0].message)
    assert result.n_reused.tolist() == [17, 0]
    with pytest.raises(ValueError, match='no column "b"'):
        study({"fine": table})


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "json"])
@pytest.mark.parametrize("algo_name", ["MC", "MLMC"])
def test_an_export_brings_the_very_runs_of_its_store(tmp_path, suffix, algo_name):
    levels = [
        Level(lambda x, f=f: {"y": f(x), "Load (N)": x / 3}, cost)
        for f, cost in ((coarse, 0.2), (fine, 1))
    ]
    store, path = tmp_path / "s.db", tmp_path / f"runs.{suffix}"
    first = run(levels, algo_name=algo_name, budget=60, store=store)
    assert not main(["export", str(store), "-o", str(path)])
    result = study(path, levels=levels)
    assert result.n_reused.tolist() == first.n_evaluations.tolist()
    for level, imported in enumerate(result._evidence.imported):
        made = first._evidence.list_blocks(level)
        rows = [
            {tuple(row) for x in runs for row in np.hstack(x)}
            for runs in (imported, made)
        ]
        assert rows[0] == rows[1]


def test_a_column_added_to_an_export_is_no_output(earlier, tmp_path):
    path = tmp_path / "runs.csv"
    assert not main(["export", str(earlier[1]), "-o", str(path)])
    result = study(pd.read_csv(path).assign(seconds=60, who="Ann"))
    assert result.n_reused.tolist() == earlier[0].n_evaluations.tolist()


def create_named_levels(names):
    def name(x, model):
        return {k: model(x) + "wyz".index(k) for k in names}

    return [
        Level(partial(name, model=model), cost, name=model.__name__)
        for model, cost in ((coarse, 0.2), (fine, 1))
    ]


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    """An export with the outputs y and z."""
    store = tmp_path_factory.mktemp("export") / "s.db"
    run(create_named_levels("yz"), algo_name="MLMC", budget=30, store=store)
    assert not main(["export", str(store), "-o", str(store.with_suffix(".csv"))])
    return store.with_suffix(".csv")


@pytest.mark.parametrize("names", ["z", "yz"])
def test_functions_return_some_outputs_of_an_export(export, names):
    result = study(iter([export]), levels=create_named_levels(names), budget=15)
    assert list(result.estimate("mean")) == list(names)
    assert result.n_reused.all()


def test_an_export_outlives_an_interruption_before_the_first_run(export, tmp_path):
    levels = create_named_levels("y")
    expected = study(export, levels=levels, budget=15, output_names="y")

    def interrupt(x):
        raise KeyboardInterrupt

    store = tmp_path / "s.db"
    stopped = [replace(level, model=interrupt) for level in levels]
    with pytest.raises(KeyboardInterrupt):
        study(export, levels=stopped, budget=15, store=store)
    resumed = study(export, levels=levels, budget=15, store=store)
    assert_same(resumed, expected)
    assert resumed.n_reused.tolist() == expected.n_reused.tolist()


def test_an_output_that_an_export_lacks(export):
    with pytest.raises(ValueError, match='"w"'):
        study(export, levels=create_named_levels("wy"))


@pytest.mark.parametrize("names", ["y", "yz"])
def test_results_tell_some_outputs_of_an_export(export, names):
    levels = create_named_levels(names)
    driven = Study(
        levels,
        create_space(),
        algo_name="MLMC-CV",
        budget=15,
        surrogate_sizes=(3, 3),
        runs=export,
        **QUICK,
    )
    while len(asked := driven.ask()):
        for index, rows in asked.groupby("level"):
            outputs = levels[index].model(rows[["a", "b"]].to_numpy())
            driven.tell(rows.assign(**outputs))
    assert list(driven.statistics.estimate("mean")) == list(names)
    assert driven.statistics.n_reused.all()


def test_unknown_names():
    table = tabulate(fine, 20)
    with pytest.raises(ValueError, match="Give the levels the same names"):
        study({"finer": table})
    with pytest.warns(MultilevelWarning, match='"finer" are left out'):
        assert study({"finer": table, "fine": table}).n_reused.tolist() == [0, 20]


@pytest.mark.parametrize(
    ("changes", "mean"),
    [
        (
            {"levels": [Level(lambda x: x[:, 1], 0.01, name="new"), *create_levels()]},
            MEAN,
        ),
        ({"levels": create_levels(cost=0.1)}, MEAN),
        (
            {"space": create_space(maximum=0.5)},
            (1 - 1 / np.e) * (1 - np.cos(2)) / 2 + (1 - np.cos(2.5)) / 7.5,
        ),
    ],
    ids=["new level", "corrected cost", "other distribution"],
)
def test_a_changed_study_imports_the_runs_of_a_store(earlier, changes, mean):
    first, store = earlier
    result = study(store, **changes)
    assert result.n_reused[-2:].tolist() == first.n_evaluations.tolist()
    assert not result.n_reused[:-2].any()
    assert_near(get_mean(result), mean, 0.15)


def test_default_names_match_only_as_many_levels(tmp_path):
    levels = [Level(lambda x: coarse(x), 0.2), Level(lambda x: fine(x), 1)]
    store = tmp_path / "s.db"
    first = study(levels=levels, store=store)
    assert study(store).n_reused.tolist() == first.n_evaluations.tolist()
    for runs in (store, first, [tabulate(coarse), tabulate(fine)]):
        with pytest.raises(ValueError, match="ambiguous"):
            study(runs, levels=[Level(lambda x: x[:, 0], 0.01), *levels])


def test_a_store_cannot_bring_its_own_runs(earlier):
    with pytest.raises(ValueError, match="drop runs"):
        study(earlier[1], store=earlier[1])
