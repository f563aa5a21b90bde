"""Input beyond a stated limit is refused by name, before it takes any memory."""

import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

from gemseo_mlmc import Categorical, RandomField, create_uncertain_space
from gemseo_mlmc._limits import MAX_FIELD_POINTS, MAX_INPUTS, MAX_LABELS
from gemseo_mlmc.cli.study_file._study import StudyFile
from gemseo_mlmc.cli.study_file._toml import read_toml
from gemseo_mlmc.execution.command._readers import OutputReader, ReadError

NORMAL = 'law = "normal", mean = 0, std = 1'
CURVE = (
    "y = { column = 2, axis = 1, grid = { start = 0, stop = 1, points = 2000000000 } }"
)


def read(folder, inputs, outputs):
    path = folder / "a.toml"
    solver = '[solver]\ncommand = "echo {{ x }}"'
    path.write_text(f"budget = 9\n[inputs]\n{inputs}\n[outputs]\n{outputs}\n{solver}")
    return StudyFile(path, read_toml(path), None, False)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (f"x = {{ {NORMAL}, size = 3000000000 }}", "y = {}", "from 1 to 10000"),
        (f"x = {{ {NORMAL} }}", CURVE, "from 1 to 1000000"),
        (f"x = {'[' * 5000}{']' * 5000}", "y = {}", "nested"),
        (f"x = {'[' * 40}{']' * 40}", "y = {}", "nested"),
        (f"x = {10**400}", "y = {}", "limit of 1e300"),
        (f"x = {{ {NORMAL} }}", f'y = {{}}\nz.formula = "x{"+x" * 6000}"', "limit is"),
    ],
    ids=["inputs", "axis", "recursion", "nesting", "number", "formula"],
)
def test_a_study_file(tmp_path, inputs, outputs, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(tmp_path, inputs, outputs)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


def test_labels():
    with pytest.raises(ValueError, match=f"the limit is {MAX_LABELS}"):
        Categorical([f"case {k}" for k in range(MAX_LABELS + 1)])


def test_inputs():
    with pytest.raises(ValueError, match=f"limit of {MAX_INPUTS} components"):
        create_uncertain_space({"x": [norm()] * (MAX_INPUTS + 1)})


def test_points_of_a_field():
    with pytest.raises(ValueError, match=f"up to {MAX_FIELD_POINTS} points"):
        RandomField(np.arange(MAX_FIELD_POINTS + 1.0), norm(), 1)


def test_output_of_a_solver(tmp_path):
    with (tmp_path / "stdout.log").open("w") as file:
        file.truncate(10**9)
    with pytest.raises(ReadError, match="limit of 500 MB"):
        OutputReader().read(tmp_path)
