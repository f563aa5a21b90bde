"""Studies that are run from their files."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from slurm_cluster import MISSING, start_cluster

from gemseo_mlmc import load_statistics
from gemseo_mlmc.cli._main import main

EXAMPLES = Path(__file__).parents[2] / "examples"
SUM = """
[inputs]
a = { law = "normal", mean = 10, std = 1 }
b = { law = "normal", mean = 0, std = 1 }
[outputs]
total = { pattern = 'is (\\S+)', unit = "kN" }
[solver]
command = "echo is {{ a + b }} and {{ a }}"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Return the folder of a study, which is not the current one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (folder := Path("my study")).mkdir()
    return folder


@pytest.fixture
def call(folder, capsys):
    def call(command, text=None, *options, code=0):
        path = folder / "bar.toml"
        if text is not None:
            path.write_text(text)
        assert main([command, str(path), *options]) == code, capsys.readouterr()
        return " ".join("".join(capsys.readouterr()).split())

    return call


@pytest.fixture
def no_page(monkeypatch):
    """Spare the drawings, which take longer than these studies."""
    monkeypatch.setattr("gemseo_mlmc.cli._run._write", lambda *_: [])


def count_runs(folder):
    return len(list(folder.glob("bar.runs/*/*")))


def read_row(text, name):
    cells = re.search(rf"\| {name}\b[^|]*((?:\| [-+\d.e]+ )+)", text)[1]
    return [float(cell) for cell in cells.split("|")[1:]]


def test_the_first_file_runs_as_it_is_and_is_never_overwritten(call, folder):
    call("init")
    text = call("check")
    assert read_row(text, "stress") == [220, 236]
    assert re.search(r"15 runs of \"fine\" will cost about \S+ hours", text)
    assert not (folder / "bar.db").exists()
    text = call("run", None, "--jobs", "2")
    assert "Holds: stress reaches 350 MPa" in text
    assert "100%|" in text
    assert "allowed is 0.01" in (folder / "bar.html").read_text("utf-8")
    areas = 4 + (np.arange(1000) + 0.5) / 500
    exact = norm.sf(350 * areas / 1.18, 1000, 100).mean()
    value = re.search(r"350 MPa: ([\d.e-]+),", text)[1]
    assert float(value) == pytest.approx(exact, rel=0.3)
    assert "is finished" in call("status")
    before = (folder / "bar.toml").read_bytes()
    assert "exists already" in call("init", code=1)
    assert (folder / "bar.toml").read_bytes() == before
    assert [path.name for path in Path().iterdir()] == [folder.name]


@pytest.mark.filterwarnings("ignore:The runs are too few|MC trains no")
def test_a_study_resumes_extends_and_takes_a_new_output(call, folder, no_page):
    text = f'\nalgorithm = "MC"\nn_initial_samples = 4{SUM}'
    call("run", "budget = 8" + text)
    assert "Going on" in call("run")
    assert count_runs(folder) == 8
    call("run", "budget = 12" + text)
    more = text.replace("[solver]", "first = 'and (\\S+)'\n[solver]")
    call("run", "budget = 12" + more)
    assert count_runs(folder) == 12
    result = load_statistics(folder / "bar.db")
    a, b = result.dataset.input_dataset.to_numpy().T
    means = result.compute_mean()
    assert [*means["total"], *means["first"]] == pytest.approx(
        [(a + b).mean(), a.mean()]
    )
    other = more.replace("mean = 10", "mean = 10.5")
    assert "12 stored runs still hold" in call("run", "budget = 4" + other)
    (folder / "bar.db").rename(folder / "bar_old.db")
    assert "16 runs" in call("check", 'budget = 4\nruns = "bar_old.db"' + other)


def test_the_exit_code_is_the_verdict_on_a_band(call, folder, no_page):
    text = f"budget = 12{SUM}[correlations]\na.b = 0.5\n[limits]\n"
    text += "total = { minimum = 7, maximum = 13, risk = RISK }"
    assert "Holds: distance of total from 10" in call(
        "run", text.replace("RISK", "0.2")
    )
    estimate = load_statistics(folder / "bar.db").estimate(
        "probability", thresh={"total_deviation": 3}
    )["total_deviation"]
    assert estimate.value == pytest.approx(2 * norm.sf(3**0.5), rel=0.3)
    assert "Fails" in call("run", text.replace("RISK", "0.01"), code=3)
    assert "In doubt" in call(
        "run", text.replace("RISK", str(estimate.value[0])), code=4
    )
    assert count_runs(folder) == 12


def test_a_new_limit_is_judged_on_the_runs_that_there_are(call, folder, no_page):
    call("run", "budget = 10" + SUM)
    before = (folder / "bar.db").read_bytes()
    text = f"budget = 10{SUM}[limits]\ntotal = {{ minimum = 9, risk = 0.1 }}"
    value = re.search(r"total <= 9 kN: ([\d.]+),", call("report", text, code=3))[1]
    assert float(value) == pytest.approx(norm.cdf(-(0.5**0.5)), abs=0.03)
    assert '"a" differs' in call("report", text.replace("= 10,", "= 11,"), code=1)
    assert (folder / "bar.db").read_bytes() == before
    assert "a budget of its own" in call("run", "max_time = 1e-9\n" + text, code=5)


def test_a_failure_names_its_folder_and_a_time_limit_is_no_success(call, folder):
    text = "budget = 8" + SUM.replace("'is", "'was")
    for command in ("check", "run"):
        assert re.search(
            r"nothing matches .* is \d.* folder is", call(command, text, code=1)
        )
    assert "Raise the budget" in call("check", "budget = 1" + SUM, code=1)
    assert "max_time" in call("run", "max_time = 1e-9\nbudget = 8" + SUM, code=5)


def test_python_levels_and_a_limit_on_a_curve(call, folder, no_page):
    (folder / "decay.py").write_text(
        "import numpy as np\nfrom gemseo_mlmc import Curve\n"
        "def by_row(x):\n    return [Curve([0, 2], [x[0, 0], 0])]\n"
        "def by_name(height, side, steps):\n"
        "    t = np.linspace(0, 2, steps)\n"
        "    return {'v': Curve(t, height * np.exp(-t) + (side == 'up'))}\n"
    )
    text = """
    budget = 1500
    algorithm = "MC"
    statistic = "mean"
    inputs.height = { law = "uniform", minimum = 1, maximum = 2 }
    inputs.side = { categories = { up = 0.6, down = 0.4 } }
    outputs.v = { grid = [0, 1, 2] }
    limits.v = { maximum = 2.5, risk = 0.1 }
    levels = [
        { function = "decay.py:by_row", cost = 0.5 },
        { function = "decay.py:by_name", cost = 1, parameters = { steps = 9 } },
    ]
    """
    assert "3 values, 0 to 1.5 | 3 values, 1.203 to 2.5" in call("check", text)
    value = re.search(r"highest v >= 2.5: ([\d.]+),", call("run", code=3))[1]
    assert float(value) == pytest.approx(0.3, abs=0.05)
    edited = call("run", text.replace("steps = 9", "steps = 5"), code=3)
    assert '1500 are set aside, as they had another value of "steps"' in edited


def test_a_design_with_a_discipline_of_gemseo(call, folder, no_page):
    text = """
    budget = 16
    inputs.load = { law = "normal", mean = 100, std = 10 }
    outputs = { stress = {}, mass = { formula = "3 * area" } }
    limits.stress = { maximum = 250, risk = 0.01 }
    design.minimize = "mass"
    design.variables.area = { minimum = 0.3, maximum = 1, start = 0.8 }
    [solver]
    discipline = "AnalyticDiscipline"
    parameters.expressions.stress = "load / area"
    """
    assert read_row(call("check", text), "stress") == [125]
    area = re.search(r"Design found: area = ([\d.]+)\.", call("run"))[1]
    assert float(area) == pytest.approx(norm.isf(0.01, 100, 10) / 250, rel=0.03)


def test_a_calibration_writes_its_posterior(call, folder):
    (folder / "tests.csv").write_text("total\n11.5\n12.5\n")
    text = (
        f"budget = 10{SUM}[calibration]\nobservations.total = 'tests.csv'\nnoise = 1\n"
    )
    assert '"total" are 2 values, 11.5 to 12.5' in call("check", text)
    assert "Fails" in call(
        "run", text + "[limits.total]\nmaximum = 11\nrisk = 0.4", code=3
    )
    # The mean of the tests is 2 above the prior's; their variances are 0.5 and 1 + 1.
    draws = pd.read_csv(folder / "bar_posterior.csv")
    assert draws.mean().tolist() == pytest.approx([10.8, 0.8], abs=0.15)


@pytest.mark.filterwarnings("ignore:The runs are too few")
def test_a_named_algorithm_takes_its_settings(call, folder, no_page):
    call("run", 'budget = 20\nalgorithm = "MC"\nn_initial_samples = 5' + SUM)
    call("export", None, "-o", "runs.csv")
    runs, result = pd.read_csv("runs.csv"), load_statistics(folder / "bar.db")
    assert (result.algo_name, len(runs)) == ("MC", 20)
    assert result.compute_mean()["total"] == pytest.approx((runs.a + runs.b).mean())


@pytest.mark.skipif(bool(MISSING), reason="Slurm cannot run here.")
def test_the_levels_run_on_the_queue_with_their_resources(call):
    text = SUM.replace("echo is {{ a + b }}", "sh -c 'echo is $SLURM_CPUS_PER_TASK'")
    text += '[[levels]]\nname = "coarse"\n[[levels]]\nname = "fine"\n'
    text += "[slurm]\ncores = 1\ntime = 5\nlevels.fine.cores = 3"
    with start_cluster():
        assert read_row(call("check", "budget = 9" + text), "total") == [1, 3]


@pytest.mark.parametrize(
    ("program", "file", "output", "exact"),
    [
        # The net section's 92 MPa times Howland's 2.24, and about 45 from the bending.
        ("ccx", "calculix/strap.toml", "stress", 250),
        # A step of 4.9 V, which a damping ratio of 0.37 overshoots by 29%.
        ("ngspice", "ngspice/buck.toml", "peak", 6.3),
    ],
)
def test_the_examples_need_only_their_files(call, folder, program, file, output, exact):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed.")
    shutil.copytree((EXAMPLES / file).parent, folder, dirs_exist_ok=True)
    values = read_row(call("check", (EXAMPLES / file).read_text()), output)
    assert values[-1] == pytest.approx(exact, rel=0.05)
    assert values[-2] == pytest.approx(values[-1], rel=0.1)
