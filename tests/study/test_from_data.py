from io import StringIO

import numpy as np
import pandas as pd
import pytest
from support import MEAN, VARIANCE, assert_near, assert_same, create_space, kink, run

from gemseo_mlmc import MultilevelWarning, estimate_from_data
from gemseo_mlmc._gemseo import IODataset
from gemseo_mlmc.runs.files._user_runs import read_levels


def create_tables(seed=0, spans=((0, 2000), (0, 300), (0, 40))):
    x = np.random.default_rng(seed).random((2000, 2))
    return [
        pd.DataFrame({"a": x[i:j, 0], "b": x[i:j, 1], "y": kink(h, x[i:j])})
        for h, (i, j) in zip((0.2, 0.05, 0), spans)
    ]


def estimate(tables):
    return estimate_from_data(tables, ["a", "b"], "y")


@pytest.mark.parametrize(
    "spans", [((0, 2000), (0, 300), (0, 40)), ((40, 2000), (1, 300), (0, 40))]
)
# The test of where the unmatched rows lie raises a false alarm once in a hundred.
@pytest.mark.filterwarnings("ignore:Only .* lie in one region")
def test_observed_error_is_the_reported_one(spans):
    estimates = [
        estimate(create_tables(seed, spans)).estimate("mean")["y"] for seed in range(60)
    ]
    observed = np.mean([(e.value - MEAN) ** 2 for e in estimates])
    assert observed < VARIANCE / 40 / 8
    assert 0.5 < np.mean([e.standard_error**2 for e in estimates]) / observed < 2


def test_order_extra_columns_and_blank_rows_do_not_matter():
    tables = create_tables()
    blank = pd.DataFrame({"a": [np.nan], "b": [" "], "y": [None]})
    messy = [
        pd.concat([t, blank])
        .sample(frac=1, random_state=0)[["y", "b", "a"]]
        .assign(note="x")
        for t in tables
    ]
    messy[0].columns = [" y", "b ", "a", "note"]
    assert_same(estimate(messy), estimate(tables))
    assert "drawn at random" in str(estimate(tables))


@pytest.mark.parametrize(
    "formats", [("%.6g", "%.17g", "%.4f"), ("%.3e", "%.5f", "%.8g")]
)
def test_rounding_of_text_files(formats):
    tables = create_tables()
    read = [
        pd.read_csv(StringIO(t.to_csv(float_format=f))) for t, f in zip(tables, formats)
    ]
    exact, rounded = (estimate(x).estimate("mean")["y"] for x in (tables, read))
    assert rounded.standard_error == pytest.approx(exact.standard_error, rel=0.03)
    assert rounded.value == pytest.approx(exact.value, abs=0.002)


def test_datasets_and_vectors():
    datasets = []
    for table in create_tables():
        datasets.append(IODataset())
        datasets[-1].add_input_variable("x", table[["a", "b"]].to_numpy())
        datasets[-1].add_output_variable("y", table[["y", "a"]].to_numpy())
    datasets[0] = pd.DataFrame(
        datasets[0].to_numpy(), columns=["x[0]", "x[1]", "y[0]", "y[1]"]
    )
    result = estimate_from_data(datasets, "x", "y", costs=[0.01, 0.1, 1])
    assert_near(result.estimate("mean")["y"], np.array([MEAN, 0.5]), 0.025)
    assert result.cost == 90


def test_incomplete_and_repeated_rows_warn():
    tables = create_tables()
    tables[1].loc[7, "y"] = np.nan
    tables[2] = pd.concat([tables[2]] * 2)
    with pytest.warns(MultilevelWarning) as caught:
        result = estimate(tables)
    assert "table 1 lack a value" in str(caught[0].message)
    assert "40 repeated" in str(caught[1].message)
    assert result.n_evaluations.tolist() == [2000, 299, 40]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.assign(b="0,5"), 'column "b" of the table 0 holds text'),
        (lambda t: t.assign(y=np.nan), 'column "y" of the table 0 is blank'),
        (lambda t: t.drop(columns=["a", "b"]), 'table 0 has no column "a"'),
        (lambda t: t.assign(a=t.a + 5), '"table 0" share no point .* "a", "b"'),
        (lambda t: t.iloc[:0], '"table 0" share no point'),
        (lambda t: pd.concat([t, t.a], axis=1), 'column "a" is repeated'),
    ],
)
def test_bad_tables(spoil, message):
    first, *others = create_tables()
    with pytest.raises(ValueError, match=message):
        estimate([spoil(first), *others])


@pytest.mark.parametrize("has_space", [False, True])
@pytest.mark.parametrize("is_stacked", [False, True])
def test_a_cheap_table_may_lack_an_input(has_space, is_stacked):
    a, b = np.random.default_rng(0).random((2, 40 if has_space else 1000))
    cheap = pd.DataFrame({"a": a, "y": 5 * a**2, "level": 0})
    costly = cheap.assign(b=b, y=cheap.y + b / 5, level=1)[:20]
    tables = pd.concat([cheap, costly]) if is_stacked else [cheap, costly]
    space = create_space() if has_space else None
    with pytest.warns(MultilevelWarning, match='has no input "b"'):
        result = estimate_from_data(tables, ["a", "b"], "y", uncertain_space=space)
    # The cheap runs leave an error of 1.5 / sqrt(1000), and the costly ones alone 0.33.
    assert_near(result.estimate("mean")["y"], 5 / 3 + 0.1, 0.06)
    with pytest.raises(ValueError, match='table 1 has no column "b"'):
        estimate([costly, cheap])


def test_repeats_of_rounded_inputs_are_draws():
    x = np.random.default_rng(0).geometric(0.05, 300)
    table = pd.DataFrame({"x": x, "y": x})
    assert estimate_from_data([table], "x", "y").compute_mean()["y"] == pytest.approx(
        x.mean()
    )
    with pytest.raises(ValueError, match="numbers the points"):
        estimate_from_data([table, table[:100]], "x", "y")


def test_reversed_order_warns():
    with pytest.warns(MultilevelWarning, match="order may be reversed"):
        estimate(create_tables()[::-1])


@pytest.mark.parametrize("levels", [[0], [0, 1]])
def test_cheap_runs_that_fail_in_a_region_leave_no_bias(levels):
    errors, reported = [], []
    for seed in range(25):
        tables = create_tables(seed)
        for level in levels:
            tables[level].loc[tables[level].a > 0.8, "y"] = np.nan
        with pytest.warns(MultilevelWarning, match="lack a value"):
            mean = estimate(tables).estimate("mean")["y"]
        errors.append(mean.value - MEAN)
        reported.append(mean.standard_error)
    assert abs(np.mean(errors)) < 4 * np.mean(reported) / 5
    assert 0.4 < np.mean(np.square(errors)) / np.mean(np.square(reported)) < 2.5
    assert np.mean(np.square(errors)) < VARIANCE / 40 / 3


def create_pair():
    return create_tables(spans=((0, 2000), (0, 0), (0, 100)))[::2]


@pytest.mark.parametrize("n_unmatched", [1, 20])
def test_a_cheap_table_that_lacks_a_region_is_left_out(n_unmatched):
    cheap, costly = create_pair()
    limit = costly.a.nlargest(n_unmatched).min()
    with pytest.warns(MultilevelWarning, match='"table 0" was left out'):
        result = estimate([cheap[cheap.a < limit], costly])
    assert result.compute_mean()["y"] == pytest.approx(costly.y.mean())


def test_a_reference_that_fails_in_a_region_is_not_extrapolated():
    cheap, costly = create_pair()
    costly.loc[costly.a > 0.8, "y"] = np.nan
    with pytest.raises(ValueError, match="lie in one region"):
        estimate([cheap, costly])
    with pytest.warns(MultilevelWarning) as caught:
        result = estimate_from_data([cheap, costly], ["a", "b"], "y", on_failure="skip")
    assert "only where it succeeds" in str(caught[1].message)
    assert result.compute_mean()["y"] == pytest.approx(costly.y.mean())


def test_a_reference_run_where_the_cheap_level_is_worst_is_refused():
    cheap, _, costly = create_tables(spans=[(0, 2000)] * 3)
    with pytest.raises(ValueError, match=r"not a random choice .* uncertain_space="):
        estimate([cheap, costly[cheap.y > cheap.y.quantile(0.97)]])


def test_a_partial_match_is_reported():
    cheap, costly = create_pair()
    costly.loc[::3, "b"] += 1e-5
    with pytest.warns(MultilevelWarning, match='Only 66 of the 100 rows of "table 1"'):
        estimate([cheap, costly])


def test_a_column_that_numbers_the_points():
    tables = [table.assign(n=table.index) for table in create_tables()]
    numbered = estimate_from_data(tables, ["n", "a", "b"], "y").estimate("mean")["y"]
    assert_near(numbered, MEAN, 0.025)


@pytest.mark.parametrize(("low", "width"), [(-25, 50), (290, 20), (2e11, 3e10)])
@pytest.mark.parametrize(
    "spell",
    [
        lambda k, x: str(np.float32(x)),
        lambda k, x: float(np.float32(x)),
        lambda k, x: f"{np.float32(x):.10g}",
        lambda k, x: f"{x:.{max(7 - len(f'{x:.0f}'), 0)}f}",
        lambda k, x: f"{x:.{(5, 9, 17)[k % 3]}g}",
        lambda k, x: f"{x:.12f}"[:-9],
    ],
    ids=["single", "single in full", "single in 10 digits", "width", "mixed", "cut"],
)
def test_the_same_point_with_other_digits(low, width, spell):
    tables = [t.assign(a=low + width * t.a, b=low + width * t.b) for t in create_pair()]
    exact = estimate(tables).estimate("mean")["y"]
    for level in (0, 1):
        written = list(tables)
        written[level] = tables[level].assign(
            **{c: [spell(*pair) for pair in enumerate(tables[level][c])] for c in "ab"}
        )
        mean = estimate(written).estimate("mean")["y"]
        assert mean.standard_error == pytest.approx(exact.standard_error, rel=0.05)
        assert abs(mean.value - exact.value) < 0.3 * exact.standard_error


def reread(dataset, way, path):
    if way == "memory":
        return dataset
    pd.DataFrame(dataset).to_csv(path, index=way == "csv")
    return path


@pytest.mark.parametrize("way", ["memory", "csv", "bare csv"])
def test_a_results_own_dataset(way, tmp_path):
    result = estimate(create_tables())
    assert_same(
        estimate(reread(result.to_dataset(), way, tmp_path / "runs.csv")), result
    )
    nets = run(algo_name="MLMC", budget=400, use_qmc=True).to_dataset()
    with pytest.raises(ValueError, match=r"not a random sample.* uncertain_space="):
        estimate(reread(nets, way, tmp_path / "runs.csv"))


def test_a_variable_named_level():
    tables = [table.rename(columns={"a": "level"}) for table in create_tables()]
    result = estimate_from_data(tables, ["level", "b"], "y")
    assert_same(estimate_from_data(result.to_dataset(), ["level", "b"], "y"), result)


def stack(levels):
    return pd.concat(t.assign(Level=k) for t, k in zip(create_tables(), levels))[::-1]


def test_a_column_of_levels_splits_a_table():
    apart = estimate(create_tables())
    assert_same(estimate(stack([1, 2, 4])), apart)
    with pytest.raises(ValueError, match="does not tell which"):
        estimate(stack(["coarse", "medium", "fine"]))
    with pytest.raises(ValueError, match="names, or whole numbers"):
        estimate(stack([0.2, 0.05, 0.01]))
    with pytest.raises(ValueError, match='mixes the levels "0", "1"'):
        estimate([stack([0, 1, 1]), create_tables()[2]])


def test_an_exported_sheet():
    sheet = pd.DataFrame(
        [
            ("r1", 2, "fine", "asked", "chosen/1", 0.1, None),
            ("r2", 0, "coarse", "done", "chosen/1", 0.2, 5),
            ("r3", 0, "coarse", "failed", "chosen/1", 0.3, 0),
        ],
        columns=["id", "level", "level_name", "status", "origin", "a", "y"],
    )
    runs = read_levels(sheet, ["a"], ["y"], [])
    assert (runs.names, runs.indices, runs.is_named) == (
        ["coarse", "fine"],
        [0, 2],
        True,
    )
    assert [y.tolist() for y in runs.outputs] == [[[5]], []]
    assert [x.tolist() for x in runs.failed_inputs] == [[[0.3]], []]
    assert not runs.is_random


def test_levels_without_runs():
    tables = [None, create_tables()[2], pd.DataFrame()]
    runs = read_levels(tables, ["a", "b"], ["y"], [])
    assert [x.shape for x in runs.inputs] == [(0, 2), (40, 2), (0, 2)]
    assert runs.is_random
    assert not runs.is_named
