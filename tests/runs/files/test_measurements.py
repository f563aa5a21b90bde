"""Measurements, as users hold them."""

import numpy as np
import pandas as pd
import pytest

from gemseo_mlmc import MultilevelWarning
from gemseo_mlmc.runs.files._measurements import read_measurements

VALUES = [201.5, 198.25, 210.0, 205.75, 190.5]
LINES = "\n".join(map(str, VALUES))


@pytest.mark.parametrize(
    "text",
    [
        LINES,
        f"Rm\n{LINES}",
        f"Tensile tests\n\nYoung (GPa)\n{LINES}",
        f"Young\nGPa\n{LINES}",
        "young\n" + LINES.replace(".", ","),
        "Rm\n" + LINES.replace(".", ","),
        "coupon;young\n" + "\n".join(f"C{x:.0f};{x}".replace(".", ",") for x in VALUES),
        "young,other\n" + "\n".join(f"{x},1" for x in VALUES) + "\n,2\n,3",
    ],
)
def test_files(tmp_path, text):
    (path := tmp_path / "coupons.csv").write_text(text)
    assert read_measurements(path, ["young"], None).values.ravel().tolist() == VALUES


def test_tables_in_memory():
    for source, column in [
        (pd.Series(VALUES, list("abcde"), name="Rm"), None),
        (pd.DataFrame({"Rm": VALUES}), None),
        ({"young": [0] * 5, "Rm": VALUES}, "Rm"),
        (np.array(VALUES)[:, None], None),
    ]:
        assert (
            read_measurements(source, ["young"], column).values.ravel().tolist()
            == VALUES
        )


def test_a_gap_is_named_and_takes_its_row():
    values = np.ma.masked_equal([[1, 2], [3, -99], [5, 6]], -99)
    with pytest.warns(MultilevelWarning, match="for want of a number: row 1"):
        assert read_measurements(values, "ab", None).values.tolist() == [[1, 2], [5, 6]]


def test_a_first_value_that_is_text_is_not_taken_for_a_unit(tmp_path):
    (path := tmp_path / "coupons.csv").write_text(f"young\n~300\n{LINES}")
    with pytest.raises(ValueError, match="holds text: '~300' in row 2"):
        read_measurements(path, ["young"], None)


def test_a_column_is_never_guessed_among_several(tmp_path):
    (path := tmp_path / "coupons.csv").write_text("id,Rm\n1,201.5\n2,198.25\n")
    with pytest.raises(
        ValueError, match='no column "young"; its columns are "id", "Rm"'
    ):
        read_measurements(path, ["young"], None)
    with pytest.raises(FileNotFoundError, match=r'measurements of "young" \(file'):
        read_measurements(tmp_path / "other.csv", ["young"], None)
