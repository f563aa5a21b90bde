"""The forms that measurements take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gemseo_mlmc import Curve
from gemseo_mlmc.calibration._observations import Experiments

AXES = {"v": {"t": [0.0, 10.0, 20.0]}}
SIZES = {"a": 1, "u": 2, "v": 3}
RUN = np.array([[1.0, 2, 3, 100, 200, 400]])


def read(sources, noise=None, conditions=(), axes=AXES):
    data = Experiments(sources, noise, conditions, axes, {"side": ("left", "right")})
    return data, data.lay_out(SIZES)[0]


@pytest.mark.parametrize(
    ("name", "source", "values", "predicted"),
    [
        ("a", 5, [5], [1]),
        ("a", [5, None, 6], [5, 6], [1, 1]),
        ("u", [5, 6], [5, 6], [2, 3]),
        ("u", [[5, np.nan], [7, 8]], [5, 7, 8], [2, 2, 3]),
        ("u", np.ma.masked_equal([-999, 6], -999), [6], [3]),
        ("u", pd.DataFrame({"u[1]": [6], "u[0]": [5]}), [5, 6], [2, 3]),
        ("v", pd.Series([5, 6, 7]), [5, 6, 7], [100, 200, 400]),
        ("v", pd.Series([5, 6], [15.0, 5.0]), [6, 5], [150, 300]),
        ("v", Curve([5, 20], [[5, 6], [7, 8]]), [5, 7, 6, 8], [150, 150, 400, 400]),
        ("v", [Curve([15], [5]), Curve([0, 30], [6, np.nan])], [6, 5], [100, 300]),
    ],
)
def test_each_value_meets_what_the_model_gives_for_it(name, source, values, predicted):
    one = read({name: source})[1]
    assert_allclose(one.values, values)
    assert_allclose(one.predict(RUN)[0], predicted)


def test_a_file_has_times_conditions_and_gaps(tmp_path):
    path = tmp_path / "tests.csv"
    path.write_text(
        "Rig 2\nT (s);Side;V (mV);Load\n5;right;1,5;2\n15;left;;2\n;;;\n20;left;2,5;3\n"
    )
    data, one = read({"v": path}, 0.1, ["side", "load"])
    assert_allclose(data.tests[one.tests], [[0, 3], [1, 2]])
    assert_allclose(
        [one.values, one.places, one.noise], [[2.5, 1.5], [20, 5], [0.1] * 2]
    )


def test_conditions_may_be_listed_with_an_entry_a_test():
    conditions = {"load": [3, 1, 2], "side": "right"}
    data, one = read({"a": [[5, 6], 7, None]}, {"a": [0.1, 0.2, 0.3, 9]}, conditions)
    assert_allclose(data.tests, [[1, 1], [3, 1]])
    assert_allclose(
        [one.tests, one.values, one.noise], [[0, 1, 1], [7, 5, 6], [0.3, 0.1, 0.2]]
    )


def test_the_noise_of_components_is_interpolated():
    assert_allclose(read({"v": Curve([5], [1])}, [1, 2, 4])[1].noise, 1.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{"w": 1}], 'measured output "w" is unknown'),
        ([{"a": [np.nan]}], "hold no value"),
        ([{"a": [1, np.inf]}], "must be finite"),
        ([{"a": [[1], [2, 3]]}], "must be numbers"),
        ([{"u": [1, 2, 3]}], "has 2 component.*have 3"),
        ([{"v": Curve([5, 25], [1, 2])}], "at 25, outside its axis"),
        ([{"u": Curve([0, 1], [1, 2])}], "give axes="),
        ([{"v": pd.DataFrame({"time": [0], "v": [1]})}], 'no column "t"'),
        ([{"v": pd.DataFrame({"t": [0, None], "v": [1, 2]})}], 'lacks its "t": row 1'),
        ([{"a": 1}, 0], "must be positive"),
        ([{"a": 1}, {"b": 1}], '"b" is unknown'),
        ([{"u": [1, 2]}, [1, 2, 3]], "one for each of its 2 component"),
        ([{"a": [1, 2]}, 1, {"load": [1, 2, 3]}], "a list of 3 entries"),
        ([{"a": [1, 2]}, 1, ["load"]], "cannot hold the conditions"),
        ([{"a": [1, 2]}, 1, {"side": ["left", "rihgt"]}], 'Did you mean "right"'),
    ],
)
def test_a_slip_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        read(*arguments)
