"""Categories: who gets a label and who gets an index."""

import numpy as np
import pandas as pd
import pytest
from gemseo.core.discipline import Discipline
from scipy import stats
from support import allow

from gemseo_mlmc import (
    BaseMultilevelAlgorithm,
    Categorical,
    Level,
    Study,
    create_uncertain_space,
    estimate_from_data,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.cli._main import main
from gemseo_mlmc.inputs._space import InputSpace

# A table could take these for a total, a missing value and a formula.
CHANCES = {"max": 0.25, "none": 0.5, "-é": 0.25}
OFFSETS = dict(zip(CHANCES, (10.0, 0.0, 2.0)))
MEAN = 3.5


def create_space(chances=CHANCES):
    return create_uncertain_space({"case": Categorical(chances), "x": stats.uniform()})


def model(x):
    return np.array(list(OFFSETS.values()))[x[:, 0].astype(int)] + x[:, 1]


def tabulate_runs():
    x = stats.qmc.Halton(1, seed=0).random(30)[:, 0]
    runs = pd.DataFrame({"case": list(CHANCES) * 10, "x": x})
    return runs.assign(y=runs["case"].map(OFFSETS) + x)


class Cases(Discipline):
    """A discipline that notes what it gets."""

    def __init__(self, example, has_default):
        super().__init__()
        self.io.input_grammar.update_from_data({"case": example, "x": np.zeros(1)})
        self.io.output_grammar.update_from_names(["y"])
        if has_default:
            self.io.input_grammar.defaults["case"] = example
        self.seen = []

    def _run(self, input_data):
        self.seen.append(input_data["case"])
        return {"y": input_data["x"]}


@pytest.mark.parametrize("grammar", ["JSON", "SIMPLE"])
@pytest.mark.parametrize(
    ("example", "has_default", "expected"),
    [
        ("none", True, set(CHANCES)),
        ("none", False, set(CHANCES)),
        (np.array(["none"]), True, set(CHANCES)),
        (np.zeros(1), False, {0, 1, 2}),
        (0, True, {0, 1, 2}),
    ],
)
def test_a_discipline_gets_the_type_of_its_input(
    grammar, example, has_default, expected, monkeypatch
):
    monkeypatch.setattr(Cases, "default_grammar_type", Cases.GrammarType[grammar])
    discipline = Cases(example, has_default)
    estimate_statistics(
        [Level(discipline, 1)], create_space(), algo_name="MC", budget=60
    )
    assert {type(value) for value in discipline.seen} == {type(example)}
    assert {np.asarray(value).item() for value in discipline.seen} == expected


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".json"])
def test_an_export_has_labels_and_comes_back(tmp_path, suffix):
    store, export = tmp_path / "runs.db", tmp_path / f"runs{suffix}"
    first = estimate_statistics(
        [Level(model, 1)], create_space(), algo_name="MC", budget=40, store=store
    )
    main(["export", str(store), "-o", str(export)])
    read = {".csv": pd.read_csv, ".xlsx": pd.read_excel, ".json": pd.read_json}[suffix]
    marked = "'-é" if suffix == ".csv" else "-é"
    assert set(read(export)["case"]) == {"max", "none", marked}
    # In another order, the labels still name the same cases.
    space = create_space(dict(reversed(CHANCES.items())))
    again = estimate_from_data(export, ["case", "x"], "y", uncertain_space=space)
    expected = 2 - first.dataset.get_view(variable_names="case").to_numpy()
    assert (again.dataset.get_view(variable_names="case").to_numpy() == expected).all()


@allow(".* had another code")
def test_a_store_knows_its_labels(tmp_path):
    store, reordered = tmp_path / "runs.db", dict(reversed(CHANCES.items()))
    settings = {"algo_name": "MC", "budget": 40, "store": store}
    first = estimate_statistics([Level(model, 1)], create_space(), **settings)
    assert load_statistics(store)._answers.space.labels == {"case": tuple(CHANCES)}
    for source in ({"runs": store}, {"runs": first}, {"store": store}):
        result = estimate_statistics(
            [Level(lambda x: model(np.abs(x - [2, 0])), 1, name="model")],
            create_space(reordered),
            budget=2,
            **source,
        )
        table = result.to_dataset().get_view(variable_names=["case", "x", "y"])
        case, x, y = table.to_numpy().T
        assert len(y) >= 40
        assert y == pytest.approx(model(np.column_stack([2 - case, x])))


def test_old_runs_with_labels_indices_or_another_letter_case():
    runs, space = tabulate_runs(), create_space()
    indices = runs["case"].map(list(CHANCES).index)
    for cases in (runs["case"].astype("category"), runs["case"].str.upper(), indices):
        result = estimate_from_data(
            runs.assign(case=cases), ["case", "x"], "y", None, space
        )
        assert result.compute_mean()["y"] == pytest.approx(MEAN, abs=0.02)
    runs.loc[4, "case"] = "nome"
    with pytest.raises(
        ValueError, match=r'"nome" is unknown. Did you mean "none".*row 4'
    ):
        estimate_from_data(runs, ["case", "x"], "y", None, space)


def test_labels_that_are_numbers_are_not_read_as_indices():
    space = create_space({"2": 0.25, "1": 0.5, "3": 0.25})
    runs = tabulate_runs().assign(case=[2.0, 1.0, 3.0] * 10)
    result = estimate_from_data(runs, ["case", "x"], "y", None, space)
    assert result.compute_mean()["y"] == pytest.approx(MEAN, abs=0.02)


def test_a_study_asks_and_is_told_in_labels(tmp_path):
    study = Study([Level(None, 1)], create_space(), algo_name="MC", budget=40)
    asked = study.ask()
    results = asked.assign(y=asked["case"].map(OFFSETS) + asked["x"])
    with pytest.raises(ValueError, match="may be mixed up"):
        study.tell(results.assign(case="max"))
    results.to_csv(tmp_path / "results.csv", index=False)
    study.tell(tmp_path / "results.csv")
    assert study.statistics.compute_mean()["y"] == pytest.approx(results["y"].mean())


def test_an_algorithm_chooses_in_labels():
    class Listed(BaseMultilevelAlgorithm):
        ALGO_NAME = "Listed"

        def choose_points(self, runs, levels, uncertain_space, budget_left):
            assert set(runs["case"]) == (set(CHANCES) if len(runs) else set())
            return None if len(runs) else tabulate_runs().assign(level=0)

    result = Listed().execute([Level(model, 1)], create_space(), budget=40)
    assert result.compute_mean()["y"] == pytest.approx(MEAN, abs=0.02)


def test_a_case_with_no_chance_keeps_its_index():
    space = InputSpace(create_space({"a": 0.0, "b": 0.25, "c": 0.0, "d": 0.75}))
    unit = (np.arange(8)[:, None] + [0.5, 0.5]) / 8
    assert space.from_unit(unit).values[:, 0].tolist() == [1] * 2 + [3] * 6


@pytest.mark.parametrize(
    ("chances", "error", "message"),
    [
        ({"a": 0.5, "b": 0.4}, ValueError, '"a", "b" add up to 0.9'),
        ({"a": 1.5, "b": -0.5}, ValueError, 'chance of "a" must be a probability'),
        ({"a": np.nan, "b": 1}, ValueError, 'chance of "a" must be a probability'),
        ({}, ValueError, "add up to 0"),
        ({10: 0.5, 12: 0.5}, TypeError, "are text; got 10"),
        (["a", "a "], ValueError, '"a" of a category are repeated'),
        (["a", " "], ValueError, "is blank"),
        ("ab", TypeError, "takes labels and their chances"),
    ],
)
def test_bad_categories(chances, error, message):
    with pytest.raises(error, match=message):
        Categorical(chances)


@pytest.mark.parametrize("labels", [{"c", "b", "a"}, pd.Series(["a", "b", "c"])])
def test_labels_in_a_set_or_a_series(labels):
    assert Categorical(labels).labels == ("a", "b", "c")
