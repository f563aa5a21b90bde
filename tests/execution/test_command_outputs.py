"""What a Command reads in the text that a program writes."""

import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gemseo_mlmc import Command, Curve
from gemseo_mlmc.execution.command._readers import OutputReader
from gemseo_mlmc.execution.command._tables import ReadError, read_number

LOG = (
    "step 1 RESIDUAL = 1.0D+03\nstep 2 RESIDUAL = -.25d-1\nstep 3 RESIDUAL = 1.5-120\n"
)
RESIDUAL = r"RESIDUAL =\s*(\S+)"
PAGES = """\
      Transient Analysis  Thu Jan 1 00:00:00  2026
--------------------------------------------------
Index   time            v(a,b)
--------------------------------------------------
0\t0.0e+00\t1.0e+00\t
1\t1.0e-03\t2.0e+00\t
\f
Index   time            v(a,b)
--------------------------------------------------
2\t3.0e-03\t4.0e+00\t

      Transient Analysis  Thu Jan 1 00:00:00  2026
--------------------------------------------------
Index   time            i(v1)
--------------------------------------------------
0\t0.0e+00\t9.0e+00\t
"""


def read(folder, text, **keys):
    (folder / "stdout.log").write_text(text)
    return [array.tolist() for array in OutputReader.model_validate(keys).read(folder)]


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (LOG, {"pattern": RESIDUAL}, [[1.5e-120]]),
        (LOG, {"pattern": RESIDUAL, "match": "first"}, [[1e3]]),
        (LOG, {"pattern": RESIDUAL, "match": 1}, [[-0.025]]),
        (LOG, {"pattern": r"^step (\d)", "match": "all"}, [[1, 2, 3]]),
        (LOG, {"pattern": r"(\d) " + RESIDUAL, "match": 0}, [[1, 1e3]]),
        (LOG, {"pattern": RESIDUAL, "after": "step 2", "match": 0}, [[-0.025]]),
        (
            LOG,
            {"pattern": r"(?P<t>\d) " + RESIDUAL, "column": 1, "axis": "t"},
            [[1, 2, 3], [1e3, -0.025, 1.5e-120]],
        ),
        (PAGES, {"column": "v(a,b)", "axis": "time"}, [[0, 1e-3, 3e-3], [1, 2, 4]]),
        (PAGES, {"column": "i(v1)"}, [[9]]),
        ('case,"tip, mm"\r\na,1\r\nb,2\r\n', {"column": "tip, mm", "row": -1}, [[2]]),
        ("# t u\n s m\n0 1\n# restart\n1 3D0\nDone\n", {"column": "u"}, [[1, 3]]),
        ("Run 1 of 3\n0;1;\n2;3;\n", {"column": 1, "axis": 0}, [[0, 2], [1, 3]]),
        ("1, 2\n3, 4\n", {"column": -1}, [[2, 4]]),
        ('{"a": {"b.c": [1, "2D0"]}}', {"json": "a.b.c"}, [[1, 2]]),
        ('[1] go\n{"a": [1]}\n{\n"a": [2, 3]}\n[2] ok', {"json": "a.1"}, [[3]]),
        ('{"t": [0, 1], "u": [5, 6]}', {"json": "u", "axis": "t"}, [[0, 1], [5, 6]]),
        (" 1.5\n2\n", {}, [[1.5, 2]]),
    ],
)
def test_values(tmp_path, text, keys, expected):
    assert read(tmp_path, text, **keys) == expected


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (LOG, {"pattern": "STRESS (.*)"}, "nothing matches"),
        (LOG, {"pattern": RESIDUAL, "match": 3}, "only 3 matches"),
        (LOG + "RESIDUAL = NaN", {"pattern": RESIDUAL}, "not a finite number"),
        ("RESIDUAL = 1,234", {"pattern": RESIDUAL}, "not a finite number"),
        ("RESIDUAL = 1e999", {"pattern": RESIDUAL}, "not finite"),
        ("t u\n0 1\n1 *****\n2 3\n", {"column": "u"}, "not a finite number"),
        ("t,u,v\n0,1,1\n1,,1\n", {"column": "u"}, "not a finite number"),
        ("t u\n0 1\n1.0x2.0\n", {"column": "u"}, "does not have 2 numbers"),
        ("t u\n0 1\n1", {"column": "u", "row": -1}, "does not have 2 numbers"),
        ("t u\n0 1\nt v\n0 7\n", {"column": "u"}, "interrupts"),
        ("t u\n", {"column": "u"}, "no row"),
        ("0 1\n", {"column": 2}, "only 2 columns"),
        ('{"a": 1}\n{"a": 2', {"json": "a"}, "no whole JSON"),
        ('{"a": null}', {"json": "a"}, "not a finite number"),
        ('{"a": 1}', {"json": "b"}, 'no "b"'),
        ("", {}, "empty"),
        ("", {"file": "job.out"}, "no such file"),
    ],
)
def test_a_doubtful_value_is_not_read(tmp_path, text, keys, message):
    with pytest.raises(ReadError, match=message):
        read(tmp_path, text, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"patern": "a"}, 'Did you mean "pattern"'),
        ("(a", "unterminated"),
        ({"pattern": "a", "match": "lats"}, 'Did you mean "last"'),
        ({"pattern": "(a)", "column": 1}, "no group 1"),
        ({"column": 1.5}, "a text or an integer"),
        ({"pattern": "a", "axis": 0}, '"axis" goes with'),
        ({"file": "../job.out"}, "in the folder of the run"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(ValueError, match=f'"stress".*{message}'):
        Command("true", {"stress": keys})


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("EeDdQ"))
def test_every_exponent_letter_gives_the_number_back(value, letter):
    assert read_number(f"{value:.16e}".replace("e", letter)) == value


@pytest.mark.skipif(sys.platform == "win32", reason="It needs printf.")
def test_a_curve_keeps_its_grid(tmp_path):
    outputs = {"u": {"column": 1, "axis": 0}}
    command = Command(r"printf '0 1\n{{ t }} 3\n'", outputs, directory=tmp_path)
    curve = command.execute({"t": 2.0})["u"]
    assert isinstance(curve, Curve)
    assert (curve.grid.tolist(), curve.tolist()) == ([0, 2], [1, 3])
    with pytest.raises(RuntimeError, match="must not decrease"):
        command.execute({"t": -2.0})
