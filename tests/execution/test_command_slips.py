"""Templates, solvers' files and derivatives that would give a wrong number in silence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from gemseo_mlmc import (
    Command,
    Level,
    MultilevelDiscipline,
    Slurm,
    create_uncertain_space,
)
from gemseo_mlmc._errors import RunError
from gemseo_mlmc.cli.study_file._formulas import Formula
from gemseo_mlmc.execution.command._tables import ReadError, read_columns
from gemseo_mlmc.execution.command._templates import Text


def fill(source, delimiters=("{{", "}}"), **values):
    return Text(source, delimiters, "the deck").fill(values)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("A{% if x %} B{% endif %}\r\nC\r\n", "A B\r\nC\r\n"),
        ("  {% if x %}  {# why #}\n{{ x }}\n  {% endif %}\n7\n", "2.0\n7\n"),
        ("  {% if x %}1{% endif %}\n2\n", "  1\n2\n"),
        ("{% macro f(a) %}{{ a }}{% endmacro %}\n{{ f(1) }} {# c #}\n2", "1 \n2"),
        ("{% if x %}{% set r = 1 %}{% endif %}\n{% if x %}{{ r }}{% endif %}\n", "1\n"),
        ("{{ (v + v / 2) | join(',') }} {{ '-' * 3 }}", "1.5,4.5 ---"),
    ],
)
def test_template_writes_what_is_meant(source, expected):
    assert fill(source, x=2.0, v=[1.0, 3.0]) == expected


def test_error_in_a_template_keeps_its_line():
    with pytest.raises(ValueError, match="Line 3"):
        fill("<<% if x %>>\n<<% endif %>>\n<< 1 + >>", ("<<", ">>"))


@pytest.mark.parametrize(
    "text", ["-x**2", "2**-x", "-2**x**0.5", "(-x)**2", "3 - -x**2"]
)
def test_template_and_formula_have_one_arithmetic(text):
    expected = Formula(text, ["x"], {}, {})({"x": np.array([[3.0]])}).item()
    assert float(fill("{{ " + text + " }}", x=3.0)) == pytest.approx(expected)


@given(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300))
def test_number_fits_twenty_characters(x):
    for text in fill("{{ x }} {{ x * 1 ~ '' }} {{ [x] | join }}", x=x).split():
        assert len(text) <= 20
        assert float(text) == pytest.approx(x, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ('"a" "b etc.."\n("a" "b" "c d")\n1 2 3\n', "c d", ["3"]),
        ("a b\n1 2\nDone in 3 s\n\nNext\n\nc b a\n4 5 6\n", "a", ["1", "6"]),
        ("# t f\n1 ( 2 3 ) (4 5)\n", 3, ["4"]),
        ("1.5-2.5\n3.5 4.5\n", 1, ["-2.5", "4.5"]),
        ("******\na b\n1 2\n******\n", "b", ["2"]),
    ],
)
def test_table_of_a_solver(text, column, expected):
    assert [cell for (cell,) in read_columns(text, [column])] == expected


@pytest.mark.parametrize("row", ["3 NaN", "3 blew up here", "********", "3"])
def test_damaged_last_row_is_not_passed_over(row):
    with pytest.raises(ReadError):
        read_columns(f"a b c\n1 2 3\n2 3 4\n{row}\n", ["b"])


@pytest.mark.parametrize(
    ("script", "expected"), [("true", None), ("echo 2 >> out", 2), ("echo 1 > out", 1)]
)
def test_output_that_was_copied_with_the_case(tmp_path, script, expected):
    (tmp_path / "out").write_text("1\n")
    reader = {"file": "out", "pattern": r"(\d)", "match": "first"}
    solver = Command(
        [["sh", "-c", script]], {"y": reader}, files=["out"], directory=tmp_path
    )
    if expected is None:
        with pytest.raises(RunError, match="copied"):
            solver.execute({})
    else:
        assert solver.execute({})["y"] == expected


def test_run_waits_for_the_solver_that_its_launcher_leaves(tmp_path):
    script = "echo 1 > out; (sleep 0.3; echo 2 > out) &"
    outputs = {"y": {"file": "out"}}
    assert (
        Command([["sh", "-c", script]], outputs, directory=tmp_path).execute({})["y"]
        == 2
    )
    endless = Command(
        [["sh", "-c", "sleep 60 &"]], outputs, timeout=0.3, directory=tmp_path
    )
    with pytest.raises(RunError, match="time limit"):
        endless.execute({})


def test_reader_reduces_a_list_of_any_length(tmp_path):
    reader = {"pattern": r"(\d+)", "match": "all", "reduce": ["max", "mean"]}
    solver = Command("seq {{ n }}", {"y": reader}, directory=tmp_path)
    assert solver.execute({"n": 5})["y"].tolist() == [5, 3]


def test_step_is_sized_to_the_digits_or_refused(tmp_path):
    line = """awk 'BEGIN { printf "%.6e", {{ x }}^3 + 50 + ({{ u }}) }'"""
    solver = Command([line], {"y": {}}, directory=tmp_path)
    space = create_uncertain_space({"u": norm()})
    robust = MultilevelDiscipline(
        [Level(solver, 1)], space, ["x"], budget=30, algo_name="MC"
    )
    slope = robust.linearize({"x": np.array([2.1])}, compute_all_jacobians=True)
    assert slope["y_mean"]["x"].item() == pytest.approx(3 * 2.1**2, rel=0.005)
    point = {"x": np.array([2.1]), "u": np.array([0.123456])}
    for mode, text in (
        ("finite_differences", "digits"),
        ("complex_step", "real numbers"),
    ):
        solver = Command([line], {"y": {}}, directory=tmp_path)
        solver.linearization_mode = mode
        with pytest.raises(ValueError, match=text):
            solver.linearize(point, compute_all_jacobians=True)


@pytest.mark.parametrize(
    "keys", [{"options": ["--array=1-3"]}, {"setup": ["#SBATCH --test-only"]}]
)
def test_slurm_option_that_queues_no_plain_job(keys):
    with pytest.raises(ValueError, match="plain jobs"):
        Slurm(**keys)
