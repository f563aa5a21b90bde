"""Files of runs, as people save them."""

import csv
import zipfile
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, create_space

from gemseo_mlmc import MultilevelWarning, Study, estimate_from_data
from gemseo_mlmc._gemseo import IODataset
from gemseo_mlmc.runs.files._files import _decode

X = np.random.default_rng(0).random(12).round(4)
CLEAN = pd.DataFrame({"a": X, "y": (4000 * X - 900).round(2)})
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
BODY = TEXT.partition("\n")[2]
NAMED = "run,a,y\n" + "".join(f"r{k},{row}\n" for k, row in enumerate(BODY.split()))


def read(table, inputs="a", outputs="y"):
    """Return the runs that an estimate is made of."""
    dataset = estimate_from_data(table, inputs, outputs).dataset
    return dataset.get_view(["inputs", "outputs"]).to_numpy()


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.filterwarnings("ignore:Left out of the")
@settings(max_examples=100)
@given(
    seed=st.integers(0, 1000),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ",", ".,", ",.", ",\xa0", ".'"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    spell=st.sampled_from([str, str.upper, " {} ".format, "{} (µm)".format]),
    order=st.permutations(range(4)),
    extras=st.sets(
        st.sampled_from(["sep", "title", "units", "gaps", "margin", "mean"])
    ),
)
def test_random_dialects(
    tmp_path_factory,
    seed,
    separator,
    marks,
    quoting,
    ending,
    encoding,
    spell,
    order,
    extras,
):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(9, 3)) * 10.0 ** rng.integers(-1, 7, 3)).round(4)
    local = str.maketrans({".": marks[0], ",": marks[1:]})
    rows = [[spell(name) for name in ("a", "wall_load", "y", "note")]]
    rows += [["m", "kg/m3", "-", ""]] * ("units" in extras)
    for run in values:
        rows.append([f"{x:,.4f}".translate(local) for x in run] + ['é; a, "b"'])
        rows += [[""] * 4] * ("gaps" in extras)
    rows = [["run", *(row[k] for k in order)] if any(row) else row for row in rows]
    mean = [*(f"{x:,.4f}".translate(local) for x in values.mean(0)), ""]
    rows += [["Mean", *(mean[k] for k in order)]] * ("mean" in extras)
    rows = [["", *row, ""] if "margin" in extras else row for row in rows]
    rows = [["Runs of a model; y, in Pa"], []] * ("title" in extras) + rows
    text = StringIO()
    text.write(f"sep={separator}{ending}" * ("sep" in extras))
    writer = csv.writer(
        text, delimiter=separator, quoting=quoting, lineterminator=ending
    )
    writer.writerows(rows)
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    np.testing.assert_array_equal(read(path, ["a", "wall_load"]), values)


@pytest.mark.parametrize(
    "text",
    [
        "# made by a solver\n# " + TEXT.replace(",", "   "),
        TEXT.replace("\n", "\n# a comment, with 3, cells\n", 3),
        NAMED + "Checked on Monday\n",
        TEXT.replace("\n", "\na,y\n", 3),
        TEXT.replace("-", "\u2212"),
        "a,y\n"
        + "".join(f"{a:.6E},{y:.6E}\n" for a, y in CLEAN.values).replace("E", "D"),
        "a [m],Y (N/(m s))\n" + BODY,
        "a,y,Y\n" + BODY.replace("\n", ",7\n"),
    ],
)
def test_other_spellings(save, text):
    np.testing.assert_array_equal(read(str(save(text))), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + '0.5,"1,234"\n', "'1,234' in row 14, which is ambiguous"),
        ("a;y\n1;1,234\n2;987\n", "'1,234' in row 2, which is ambiguous"),
        ("a;y\n1;1.234\n2;987\n", "'1.234' in row 2, which is ambiguous"),
        ("a;y\n0,5;1.234\n0,7;2.345\n", "'1.234' in row 2, which is ambiguous"),
        (TEXT.replace(".", ","), "Row 2 .* has 4 cells, but its header has 2"),
        ("a,y,time\n0.1,5,60\n7,61\n0.3,6,62\n", "Row 3 .* has 2 cells"),
        ("a t y\n0.1 60 5\n0.2 7\n", "Row 3 .* has 2 cells"),
        (TEXT + "0.5,about 3\n", "holds text: 'about 3' in row 14"),
        (TEXT + "{},{}\n".format(*CLEAN.sum()), "Row 14 .* is the total"),
        (NAMED.replace("r5", '"r5'), "row 7 has a stray quote"),
        ("a,y (Pa),y (MPa)\n1,2,3\n", r'ambiguous: .* "y \(Pa\)", "y \(MPa\)"'),
        ("Runs\nb;z;t\n1;2;3\n4;5;6\n", 'no column "a"; its columns are "b", "z", "t"'),
        ("", "is empty"),
        ('[{"a": 1, "y": 2},]', "cannot be read as a list of JSON records"),
        (bytes(range(9)) * 9, "not a CSV, TSV or Excel file"),
        (b"PK\x03\x04 cut short", "cannot be read as an Excel workbook"),
    ],
)
def test_refusals_name_the_cause(save, content, message):
    with pytest.raises(ValueError, match=message):
        read(save(content))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a;y\n0,5;1,234\n", 1.234),
        ("a;y\n0.5;1.234\n", 1.234),
        ("a,y\n5,1.234\n", 1.234),
        ("a;y\n0.5;1,234\n0.6;1,000,500\n", 1234),
        ("a;y\n0,5;1.234\n0,6;2.000,5\n", 1234),
    ],
)
def test_other_cells_settle_a_mark(save, text, value):
    text += "".join(f"{k}{text[1]}{k * k}\n" for k in range(8))
    assert read(save(text))[0, 1] == value


@pytest.mark.parametrize("blank", ["", "NaN", "n/a", "#DIV/0!", "-"])
def test_a_failed_first_run_is_not_a_row_of_units(save, blank):
    with pytest.warns(MultilevelWarning) as caught:
        runs = read(save(f"a,y\n0.5,{blank}\n{BODY}"))
    assert "their outputs are not used: row 2." in str(caught[0].message)
    np.testing.assert_array_equal(runs, CLEAN)


def test_names_that_differ_only_by_case(save):
    path = save("e (m),E (Pa)\n" + BODY)
    np.testing.assert_array_equal(read(path, "e", "E"), CLEAN)
    with pytest.raises(ValueError, match='no column "A"'):
        read(save(TEXT), ["a", "A"])


@pytest.mark.parametrize("header", ["", "0,1\n"])
def test_columns_labelled_by_numbers(save, header):
    for table in (save(header + BODY), pd.DataFrame(CLEAN.to_numpy())):
        np.testing.assert_array_equal(read(table, 0, [1]), CLEAN)


def test_workbooks(tmp_path):
    path = tmp_path / "runs.xlsx"
    typed = CLEAN.assign(y=[str(y).replace(".", ",") for y in CLEAN.y])
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"Notes": ["y is a load"]}).to_excel(writer, sheet_name="notes")
        typed.to_excel(writer, sheet_name="fine", startrow=3, startcol=2)
    np.testing.assert_array_equal(read(path), CLEAN)
    with pd.ExcelWriter(path, mode="a") as writer:
        CLEAN.to_excel(writer, sheet_name="coarse")
    with pytest.raises(ValueError, match='several sheets: "fine", "coarse"'):
        read(path)


@pytest.mark.parametrize("way", ["csv", "bare csv", "xlsx"])
def test_a_saved_dataset(tmp_path, way):
    dataset = IODataset()
    dataset.add_input_variable("x", np.c_[X, X[::-1]])
    dataset.add_output_variable("y", CLEAN[["y"]].to_numpy())
    path = tmp_path / f"runs.{way[-4:].strip()}"
    frame = pd.DataFrame(dataset)
    frame.to_excel(path) if way == "xlsx" else frame.to_csv(path, index=way == "csv")
    np.testing.assert_array_equal(read(path, "x"), dataset)


def test_missing_and_large_files(tmp_path):
    path = tmp_path / "runs.csv"
    with pytest.raises(FileNotFoundError, match=r"runs\.csv"):
        read(path)
    with pytest.raises(ValueError, match="is not a file"):
        read(tmp_path)
    with path.open("wb") as file:
        file.truncate(101 * 10**6)
    with pytest.raises(ValueError, match="101 MB, and the limit is 100 MB"):
        read(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(101 * 10**6))
    with pytest.raises(ValueError, match="101 MB, and the limit is 100 MB"):
        read(path)


def test_a_study_is_told_a_file(save):
    first, second = (
        Study([1], create_space(), algo_name="MC", budget=100) for _ in range(2)
    )
    while not first.is_finished:
        runs = first.ask().assign(y=lambda t: t.a + t.b)
        first.tell(runs)
        told = runs.rename(columns={"id": "ID", "y": "Y (mm)"})
        second.tell(save(told.to_csv(sep=";", decimal=",", index=False)))
    assert_same(first.statistics, second.statistics)
    with pytest.raises(ValueError, match="not a random sample"):
        estimate_from_data(runs, ["a", "b"], "y")


@pytest.mark.parametrize("n_rows", [1, 2, 5, 40])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_few_symbols_among_numbers_keep_their_encoding(encoding, n_rows):
    text = "T (\u00b0C)\t\u03c3\ty\r\n" + "-1.4\t-0.50666428\t0.3\r\n" * n_rows
    assert _decode(text.encode(encoding), "table") == text
