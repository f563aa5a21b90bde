from io import StringIO

import numpy as np
import pandas as pd
import pytest
from support import (
    MEAN,
    SAMPLED,
    assert_near,
    assert_same,
    create_levels,
    create_space,
    run,
    skipped_points,
)

from gemseo_mlmc import Study, load_statistics

COSTS = [0.04, 0.2, 1]


def simulate(runs, levels=None):
    x = runs[["a", "b"]].to_numpy()
    outputs = [level.model(x) for level in levels or create_levels()]
    return runs.assign(y=np.choose(runs.level, outputs))


@pytest.mark.parametrize(
    ("algo_name", "budget"),
    [("Auto", 10), ("Auto", SAMPLED), ("MLMC-MLCV", 100), ("ACV-KL", 100)],
)
def test_told_in_parts_to_new_objects(tmp_path, algo_name, budget):
    settings = {"algo_name": algo_name, "budget": budget, "sampling_ratio": 3}
    # Each new object fits Auto's emulator again, level by level.
    levels = create_levels()[1:] if algo_name == "Auto" else create_levels()
    costs = [level.cost for level in levels]

    def reopen():
        return Study(costs, create_space(), store=tmp_path / "study.db", **settings)

    while len(runs := reopen().ask()):
        results = simulate(runs, levels).sample(frac=1, random_state=0)
        reopen().tell(results[::2])
        assert sorted(reopen().ask().id) == sorted(results[1::2].id) or len(runs) == 1
        reopen().tell(results[["y", "id"]])
    assert reopen().is_finished
    expected = run(levels, **settings)
    assert_same(reopen().statistics, expected)
    assert_same(load_statistics(tmp_path / "study.db"), expected)


def test_refusals_record_nothing():
    study = Study(COSTS, create_space(), algo_name="MLMC", budget=100)
    with pytest.raises(ValueError, match="no estimate until"):
        study.statistics  # noqa: B018
    results = simulate(study.ask())
    study.tell(results[:5])
    study.tell(pd.read_csv(StringIO(results[:5].to_csv(float_format="%.8g"))))
    for column, value, message in (
        ("y", 99.0, "conflicts with"),
        ("y", np.nan, "blank or infinite"),
        ("id", "nonsense", "is unknown"),
        ("id", results.id[0] + "00000009999", "is unknown"),
    ):
        spoilt = results[::-1].copy()
        spoilt.loc[0, column] = value
        with pytest.raises(ValueError, match=message):
            study.tell(spoilt)
        assert len(study.ask()) == len(results) - 5
    with pytest.raises(ValueError, match="mixed up"):
        study.tell(results[5:].assign(id=results.id[5:].to_numpy()[::-1]))
    study.tell(results)
    assert "not finished" in study.statistics.warnings[0]
    assert_near(study.statistics.estimate("mean")["y"], MEAN)


@skipped_points
def test_failures_and_vector_outputs():
    study = Study(
        COSTS, create_space(), "v", algo_name="MLMC", budget=200, on_failure="skip"
    )
    while not study.is_finished:
        results = simulate(study.ask()).rename(columns={"y": "v[1]"})
        study.tell(results.assign(**{"v[0]": results.a.where(results.b < 0.9)}))
    assert_near(study.statistics.estimate("mean")["v"], np.array([0.5, 1.4]), 0.04)
