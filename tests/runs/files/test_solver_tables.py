"""Tables as solvers write them, and the rows that are runs or are not."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import assert_same, create_space

from gemseo_mlmc import MultilevelWarning, Study, estimate_from_data
from gemseo_mlmc.runs.files._user_runs import read_levels

RUNS = (np.random.default_rng(3).normal(size=(12, 3)) * [1, 10, 100]).round(4)
NAMES = ["gap", "wall_load", "stress"]


def lay_out(pattern, labels=range(12), runs=RUNS):
    return "".join(pattern.format(*run, k=k) + "\n" for k, run in zip(labels, runs))


def read(table, names=NAMES, **settings):
    """Return the runs of a table, and the warnings as one text."""
    warnings = []
    runs = read_levels(table, names[:-1], names[-1:], warnings, **settings)
    return np.hstack([runs.inputs[-1], runs.outputs[-1]]), " ".join(warnings)


@pytest.fixture
def save(tmp_path):
    def write(text):
        path = tmp_path / "runs.dat"
        path.write_text(text, "utf-8")
        return path

    return write


HEADER, RECORD = "name,gap,wall_load,stress\n", "{k},{},{},{}"
WORKBENCH = (
    "# \n# 03/02/2024 10:12:45\n# The parameters defined in the project are:\n"
    "# ,P1 - gap [mm],P7 - Stress [MPa],P2 - Wall Load [N]\n#\n"
    "# The following header line defines the name of the columns.\nName,P1,P2,P7\n"
) + lay_out("DP {k},{},{},{}")
TOUCHING = lay_out("{:11.4E}{:12.5E}{:13.6E}").replace("E", "D")
LAYOUTS = {
    "Dakota": "%eval_id interface        gap  wall_load     stress \n"
    + lay_out("{k:<8} NO_ID {:14} {:10} {:10} "),
    "COMSOL text": "% Model:   bar.mph\n% Version: COMSOL 6.1.0.252\n"
    "% Table:   stress against gap and wall_load\n"
    "% gap (mm)      Wall load (N/m^2) Stress (MPa), Point: 1\n"
    + lay_out("{:<16}{:<16}{}"),
    "COMSOL csv": "% Model,bar.mph\n% Nodes,12\n% Description,stress\n"
    "% gap (mm),wall_load,stress (MPa) @ t=0\n" + lay_out("{},{},{}"),
    "Workbench export": WORKBENCH,
    "Workbench, no mark": WORKBENCH.replace("# ,", "Legend,"),
    "Workbench view": "Name\tP1 - gap\tP2 - wall load\tP3 - stress\nUnits\tmm\tN\tMPa\n"
    + lay_out("DP {k}\t{}\t{}\t{}"),
    "spaces everywhere": "Name     gap (mm)   wall load   stress\n"
    + "-" * 40
    + "\n"
    + lay_out("DP {k:<3} {:10} {:10} {:10}"),
    "single spaces": "! gap [mm] wall load [N] stress [MPa]\n" + lay_out("{} {} {}"),
    "a title with the names": "# The stress for each gap and wall_load\n"
    "# gap wall_load stress\n" + lay_out("{} {} {}"),
    "touching fields": "   GAP   WALL_LOAD   STRESS\n" + TOUCHING,
    "wrapped lines": " gap wall_load stress\n" + lay_out("  {}  {}\n  {}"),
    "repeat counts": " i j gap wall_load stress\n" + lay_out(" 2*{k} {} {} {}"),
    "bare exponents": "t gap wall_load stress\n" + lay_out("0.1-100 {} {} {}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(save, layout):
    runs, warnings = read(save(LAYOUTS[layout]))
    np.testing.assert_array_equal(runs, RUNS)
    assert not warnings


def test_a_parameter_keeps_its_number_and_a_name_its_percent_sign(save):
    np.testing.assert_array_equal(read(save(WORKBENCH), ["P1", "P2", "P7"])[0], RUNS)
    path = save("%C,C,y\n" + lay_out("{},{},{}"))
    np.testing.assert_array_equal(read(path, ["%C", "C", "y"])[0], RUNS)


@pytest.mark.parametrize(
    "title", ["", "# The runs of a bar\n", "Runs of case 3 of 4\n"]
)
@pytest.mark.parametrize("body", [lay_out("{:14} {:14} {:14} "), TOUCHING])
def test_aligned_columns_with_no_header(save, title, body):
    np.testing.assert_array_equal(read(save(title + body), ["0", "1", "2"])[0], RUNS)


def test_an_exponent_with_no_letter(save):
    assert read(save("a y\n1 0.25-101\n2 3\n"), ["a", "y"])[0][0, 1] == 0.25e-101


def test_a_missing_cell_is_not_made_up_from_a_label(save):
    text = LAYOUTS["spaces everywhere"] + "DP 12       0.5        3.5\n"
    with pytest.raises(ValueError, match=r"Row 15 .* has 3 cells"):
        read(save(text))


@pytest.mark.parametrize("row", [0, 5, 11])
@pytest.mark.parametrize(
    "label", ["#2 rerun", "% 5 more", "total", "min", "Max", "Mean"]
)
@pytest.mark.parametrize("pattern", [RECORD, "{k:<12}{:12}{:12}{:12}"])
def test_a_full_record_is_a_run(save, pattern, label, row):
    label = label if "," in pattern else label.replace("% ", "%")
    labels = [label if k == row else "case" for k in range(12)]
    header = pattern.format(*NAMES, k="name") + "\n"
    runs, warnings = read(save(header + lay_out(pattern, labels)))
    np.testing.assert_array_equal(runs, RUNS)
    assert f"being a run: row {row + 2}." in warnings


def test_load_cases_get_no_warning(save):
    runs, warnings = read(save(HEADER + lay_out(RECORD, ["min", "mean", "max"] * 4)))
    np.testing.assert_array_equal(runs, RUNS)
    assert not warnings


@pytest.mark.parametrize("is_file", [True, False])
def test_summaries_are_told_by_their_values_and_named(save, is_file):
    summaries = {
        "Total": RUNS.sum(0),
        "Promedio": RUNS.mean(0),
        "Std. dev": RUNS.std(0, ddof=1),
        "min": RUNS.min(0),
        "Median": np.median(RUNS, 0),
    }
    text = HEADER
    for block in (RUNS[:6], RUNS[6:]):
        text += lay_out(RECORD, runs=block) + lay_out(
            RECORD, ["Subtotal"], [block.sum(0)]
        )
    path = save(
        text + lay_out("{k},{:.2f},{:.1f},{:.0f}", summaries, summaries.values())
    )
    runs, warnings = read(path if is_file else pd.read_csv(path))
    np.testing.assert_array_equal(runs, RUNS)
    rows = np.array([6, 13, 14, 15, 16, 17, 18]) + 2 * is_file
    assert warnings.endswith(f"rows {', '.join(map(str, rows))}.")


def test_every_row_that_is_left_out_is_named(save):
    text = "gap,wall_load,stress\n" + lay_out("{},{},{}") + lay_out("{},{},{}", [0])
    text += "#1,2,3\n4,5,\n6,,7\nNaN,NaN,NaN\n"
    runs, warnings = read(save(text))
    np.testing.assert_array_equal(runs, RUNS)
    assert re.findall(r": rows? ([\d, ]+)", warnings) == ["15", "18", "16, 17", "14"]


@pytest.mark.parametrize(
    "error",
    [
        "#N/D",
        "#¡DIV/0!",
        "#¿NOMBRE?",
        "#ЗНАЧ!",
        "#HIÁNYZIK",
        "Err:502",
        "#####",
        "********",
        "-nan(ind)",
    ],
)
def test_an_error_in_any_language_is_a_failed_run(save, error):
    text = "stress;gap;wall_load\n" + f"{error};1;2\n" + lay_out("{2};{0};{1}")
    runs = read_levels(save(text), NAMES[:2], NAMES[2:], [])
    assert runs.failed_inputs[0].tolist() == [[1, 2]]
    np.testing.assert_array_equal(runs.outputs[0], RUNS[:, 2:])


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("groups", [("designs", "objectives"), ("loads", "results")])
def test_the_header_of_a_dataset_is_no_run(save, groups, index):
    columns = [(groups[0], "x", 0), (groups[0], "z", 0), (groups[1], "y", 0)]
    frame = pd.DataFrame(RUNS, columns=pd.MultiIndex.from_tuples(columns))
    frame.columns.names = ["GROUP", "VARIABLE", "COMPONENT"]
    text = frame[:5].to_csv(index=index) + frame[5:].to_csv(index=index)
    np.testing.assert_array_equal(read(save(text), ["x", "z", "y"])[0], RUNS)


def test_a_run_of_zeros_under_a_title_is_a_run(save):
    runs, _ = read(save("Runs,,\ngap,wall_load,stress\n0,0,0\n" + lay_out("{},{},{}")))
    np.testing.assert_array_equal(runs, [[0, 0, 0], *RUNS])


def write_book(path, last_row, cached=None):
    """Write the runs and a row of formulas, with a value as another program caches it."""
    book = openpyxl.Workbook()
    for row in [[*NAMES, "unused"], *([*run, "=1+1"] for run in RUNS), last_row]:
        book.active.append(row)
    book.save(path)
    if cached:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(
                    name, re.sub(rb"><f>A14</f><v ?/?>(</v>)?", cached, part)
                )
    return path


@pytest.mark.parametrize("cached", [None, b"><f>A14</f><v>0</v>"])
def test_a_formula_with_no_value_is_refused(tmp_path, cached):
    with pytest.raises(
        ValueError, match="formula with no computed value: '=A14' in row 14"
    ):
        read(write_book(tmp_path / "runs.xlsx", [1, 2, "=A14"], cached))


@pytest.mark.parametrize(
    ("last_row", "cached", "n_runs"),
    [
        ([1, 2, "=A14"], b"><f>A14</f><v>1</v>", 13),
        ([1, 2, "=A14"], b' t="str"><f>A14</f><v></v>', 12),
        ([None, None, "=SUM(C2:C13)"], None, 12),
    ],
    ids=["a value", "an empty text", "a total"],
)
def test_other_formulas_are_read(tmp_path, last_row, cached, n_runs):
    runs, warnings = read(write_book(tmp_path / "runs.xlsx", last_row, cached))
    np.testing.assert_array_equal(runs, [*RUNS, [1, 2, 1]][:n_runs])
    assert ("row 14" in warnings) == (n_runs == 12)


X = np.random.default_rng(0).random(60)


@pytest.mark.filterwarnings("ignore:.* have no output")
@pytest.mark.parametrize("n_failed", [1, 20])
@pytest.mark.parametrize(
    ("fills", "y"),
    [
        ([-1], 50 * X),
        ([0], 900 + X),
        ([-9999], X - 0.5),
        ([-999.9], X),
        ([1e30], X),
        ([9.96921e36], X),
        ([99999], X > 0.5),
        ([-9999, 1e30], X),
    ],
)
def test_fill_values_are_pointed_out_then_declared(fills, y, n_failed):
    n_failed *= len(fills)
    table = pd.DataFrame(
        {"x": X, "y": [*np.resize(fills, n_failed), *y[n_failed:] * 1.0]}
    )
    said = read(table, ["x", "y"])[1]
    if fills[0] in (-1, 0):
        assert f"fill_values=[{fills[0]}]" in said
    else:
        assert f"{n_failed} row(s)" in said
    with pytest.warns(MultilevelWarning, match=f"{n_failed} row.* lack a value"):
        result = estimate_from_data(
            table.astype("f4"), "x", "y", fill_values=fills, on_failure="skip"
        )
    assert result.compute_mean()["y"] == pytest.approx(y[n_failed:].mean(), rel=1e-6)
    assert not read(table, ["x", "y"], fill_values=[])[1]


@pytest.mark.parametrize(
    "y",
    [np.maximum(X - 0.5, 0), X > 0.5, (9 * X).round() - 1, (X - 1).round(1), X**-4],
    ids=["clipped", "flag", "whole", "rounded", "heavy tail"],
)
def test_true_values_are_not_taken_for_fill_values(y):
    assert not read(pd.DataFrame({"x": X, "y": y}), ["x", "y"])[1]


def test_fill_values_must_be_numbers():
    with pytest.raises(ValueError, match=r"fill_values must be a number .* 'crash'"):
        read(pd.DataFrame(RUNS, columns=NAMES), fill_values="crash")


@pytest.mark.filterwarnings("ignore::gemseo_mlmc.MultilevelWarning")
def test_a_study_is_told_fill_values():
    results = []
    for mark, fills in ((np.nan, None), (-9999, -9999)):
        study = Study(
            [1],
            create_space(),
            algo_name="MC",
            budget=60,
            on_failure="skip",
            fill_values=fills,
        )
        while not study.is_finished:
            runs = study.ask()
            study.tell(runs.assign(y=runs.a.where(runs.b < 0.9, mark)))
        results.append(study.statistics)
    assert_same(*results)
    assert results[1].n_failures[0] > 0
