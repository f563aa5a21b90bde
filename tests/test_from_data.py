from io import StringIO

import numpy as np
import pandas as pd
import pytest
from gemseo.datasets.io_dataset import IODataset
from support import MEAN, VARIANCE, assert_near, assert_same, kink

from gemseo_mlmc import MultilevelWarning, estimate_from_data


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
        (lambda t: t.drop(columns="a"), 'table 0 has no column "a"'),
        (lambda t: t.assign(a=t.a + 5), '"table 0" share no point .* "a", "b"'),
        (lambda t: t.iloc[:0], '"table 0" share no point'),
        (lambda t: pd.concat([t, t.a], axis=1), 'column "a" is repeated'),
    ],
)
def test_bad_tables(spoil, message):
    first, *others = create_tables()
    with pytest.raises(ValueError, match=message):
        estimate([spoil(first), *others])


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
