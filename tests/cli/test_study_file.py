"""What a study file is read as, and how its mistakes are told, with no run."""

import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gemseo_mlmc.cli._main import main
from gemseo_mlmc.cli.study_file._formulas import Formula
from gemseo_mlmc.cli.study_file._laws import read_law
from gemseo_mlmc.cli.study_file._study import StudyFile
from gemseo_mlmc.cli.study_file._toml import read_toml
from gemseo_mlmc.inputs._space import InputSpace, Marginal

STUDY = r"""budget = 10

[inputs]
load = { law = "normal", mean = 1000, std = 100, unit = "N/m²" }
area = { law = "uniform", minimum = 4, maximum = 6 }

[outputs]
stress = { pattern = 'STRESS (\S+)' }

[limits]
stress = { maximum = 300, risk = 0.01 }

[solver]
command = "cat job.inp"
templates = ["job.inp"]
parameters = { size = 1 }

[[levels]]
name = "coarse"
parameters = { size = 4 }
cost = 0.1

[[levels]]
name = "fine"
cost = 1
"""
NORMAL = '{ law = "normal", mean = 1000, std = 100, unit = "N/m²" }'
AREA = 'area = { law = "uniform", minimum = 4, maximum = 6 }'
DESIGN = (
    '[design]\nminimize = "stress"\nvariables.area = { minimum = 1, maximum = 2 }\n'
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.inp").write_text("STRESS {{ load / area * size }}\n")
    Path("solve.py").write_text("def beam(lod, area):\n    return lod / area\n")


def read(text, jobs=None, is_local=False):
    path = Path("bar.toml")
    path.write_text(text, "utf-8")
    return StudyFile(path, read_toml(path), jobs, is_local)


def create_law(law, **keys):
    return Marginal(read_law({"law": law, **keys})[1])


@given(
    st.sampled_from(["normal", "uniform", "lognormal", "weibull", "gumbel", "gamma"]),
    st.floats(-9, 11),
    st.floats(0.01, 0.99),
)
def test_a_law_has_the_mean_and_the_deviation_that_it_is_given(law, exponent, cov):
    mean = 10**exponent
    values = create_law(law, mean=mean, cov=cov).compute_quantiles(
        (np.arange(4000) + 0.5) / 4000
    )
    assert values.mean() == pytest.approx(mean, rel=2e-3 * cov)
    assert values.std() == pytest.approx(cov * mean, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ("law='Log-normal', log_mean=1, log_std=0.5", stats.lognorm(0.5, 0, np.e)),
        ("law='weibull', shape=2, scale=5, location=1", stats.weibull_min(2, 1, 5)),
        ("law='gumbel', location=3, scale=2", stats.gumbel_r(3, 2)),
        ("law='gamma', shape=3, scale=2", stats.gamma(3, 0, 2)),
        ("law='exponential', mean=3, location=1", stats.expon(1, 2)),
        ("law='triangular', minimum=1, mode=2, maximum=5", stats.triang(0.25, 1, 4)),
        ("law='loguniform', minimum=1, maximum=100", stats.loguniform(1, 100)),
        ("law='beta', mean=5, std=2, minimum=1, maximum=11", stats.beta(2, 3, 1, 10)),
        ("law='beta', alpha=2, beta=3, minimum=1, maximum=11", stats.beta(2, 3, 1, 10)),
        ("law='normal', mean=1, std=2, minimum=0", stats.truncnorm(-0.5, 99, 1, 2)),
        ("law='normal', mean=1, std=2, maximum=0", stats.truncnorm(-99, -0.5, 1, 2)),
        (
            "law='normal', mean=1e-9, std=2e-9, minimum=0, maximum=3e-9",
            stats.truncnorm(-0.5, 1, 1e-9, 2e-9),
        ),
        ("law='scipy.t', df=4, scale=2", stats.t(4, 0, 2)),
        ("values=[0, 1, 2], chances=[0.25, 0.5, 0.25]", stats.binom(2, 0.5)),
    ],
)
def test_laws_agree_with_scipy(keys, exact):
    law = InputSpace(read(STUDY.replace(NORMAL, f"{{ {keys} }}")).space).marginals[0]
    levels = np.array([0.01, 0.3, 0.9])
    assert law.compute_quantiles(levels) == pytest.approx(exact.ppf(levels), 1e-6, 0)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("-x^2 + 2^3^0", [-2, -7]),
        ("max(v) / last(v)", [2, 1]),
        ("max(x, 2.5, min(v))", [2.5, 3]),
        ("integral(v * x)", [16, 3]),
        ("mean(v)", [8 / 3, 1]),
        ("mean(t - v)", [-7 / 6, -0.5]),
        ("at(v, 2)", [3, np.nan]),
        ("argmax(v) + v[1]", [5, 3]),
        ("crossing(v, 3, 99)", [0.75, 99]),
        ("crossing(-v, -x)", [0.5, np.nan]),
        ("sqrt(twice * 2) * pi", [np.pi * 8**0.5, np.pi * 12**0.5]),
    ],
)
def test_formulas_on_a_whole_curve_and_one_that_ends_early(text, exact):
    runs = {"x": np.array([[2.0], [3]]), "v": np.array([[0, 4, 2], [0, 2, np.nan]])}
    axes = {"v": {"t": [0.0, 1.0, 3.0]}}
    earlier = {"twice": Formula("2 * x", runs, axes, {})}
    values = Formula(text, runs, axes, earlier)(runs)
    np.testing.assert_allclose(values, np.transpose([exact]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budjet", '"budjet" is unknown. Did you mean "budget"'),
        ("budget = 10", "", '"budget" is missing'),
        ("= 10\n", '= "10"\n', '"budget" must be a number, 0 or more; got "10"'),
        ("= 10\n", "= 10\nseed = -1\n", '"seed" should be greater than or equal to 0'),
        ("= 10\n", '= 10\nalgorithm = "MLCM"\n', 'Did you mean "MLMC"'),
        ("= 10\n", '= 10\nruns = "job.in"\n', 'not exist .* Did you mean "job.inp"'),
        ("cost = 1\n", "cost = 1\nseed = 3\n", '"fine": "seed" belongs at the top'),
        ("[inputs]", "[inputs]\nseed = 3", 'inputs: "seed" belongs at the top'),
        ("[inputs]", "[input]", 'Did you mean "inputs"'),
        ("std =", "sigma =", 'inputs.load: The key "sigma" .* mean "std"'),
        ("std = 100", "std = -1", 'inputs.load: "std" must be a positive number'),
        ("std = 100", "cov = 5", "0.05 for 5%"),
        ('"normal"', '"categorical"', "categories = "),
        ("' }", "', maximum = 300 }", '"maximum" is unknown here. .*limits'),
        ("cost = 0.1", "cost = 0.1\nlength = 2", "goes in parameters"),
        (
            'cat job.inp"\ntemplates',
            'cat {{ size }}"\nfiles',
            "No level uses any input",
        ),
        (AREA, DESIGN.replace("area", "h"), 'No level uses the design variable "h"'),
        (AREA, DESIGN + "optimizer = 'SLSQ'", "design: .*SLSQ "),
        ("std = 100", "std = nan", '"std" must be a positive number'),
        (", std = 100", "", 'normal law takes "mean" and "std"'),
        ("std = 100", "std = 100, maximum = 2", "next to nothing"),
        ('"normal"', '"nromal"', 'Did you mean "normal"'),
        ('law = "normal"', 'distribution = "normal"', 'Did you mean "law"'),
        ("minimum = 4", "minimum = 7", '"minimum" must be below "maximum"'),
        (NORMAL, '"1000 N"', "a number with no quotes"),
        (NORMAL, '"tests.csv"', "would be the constant text"),
        (NORMAL, "{ categories = { a = 0.5, b = 0.6 } }", "inputs.load: .* sum to 1"),
        ("[outputs]", "[correlations]\nload.aera = 0.4\n[outputs]", 'mean "area"'),
        ("pattern", "patern", 'outputs.stress: .* Did you mean "pattern"'),
        ("pattern = 'STRESS (\\S+)'", "", "Nothing says where"),
        ("pattern = 'STRESS (\\S+)'", "column = 1, axis = 0", 'needs the "grid"'),
        ("[limits]", 'a.formula = "2 * stres"\n[limits]', 'outputs.a: .* "stress"'),
        ("[limits]", 'a.formula = "load.real"\n[limits]', 'cannot hold "load.real"'),
        ("[limits]", 'a.formula = "at(load, 1)"\n[limits]', "needs a curve"),
        ("stress = { max", "stres = { max", 'limits: .* Did you mean "stress"'),
        ("{ maximum = 300, risk = 0.01 }", "300", "which side"),
        ("risk = 0.01", "risk = 5", '"risk" must be a probability'),
        ("size = 4", "sise = 4", '"coarse": .* Did you mean "size"'),
        ("size = 4", "load = 4", "both an input and a parameter"),
        ("area =", "aera =", 'template "job.inp".* "area" is unknown'),
        ("cost = 0.1", "", "Give a cost to every level"),
        ('"fine"', '"coarse"', "Another level has the name"),
        ('"cat job.inp"', '"caat job.inp"', '"caat" is not on the PATH'),
        ('"cat job.inp"', '["cat", "job.inp"]', "write one command as one text"),
        ('"cat job.inp"', '"cat solve.py"', 'add "solve.py" to "files"'),
        ("cost = 1\n", 'cost = 1\nfunction = "solve.py:bem"', 'Did you mean "beam"'),
        ("cost = 1\n", 'cost = 1\nfunction = "solve.py:beam"', 'Did you mean "load"'),
        ("cost = 1\n", "cost = 1\n[slurm.levels.fin]", 'Did you mean "fine"'),
        ("cost = 1\n", 'cost = 1\n[slurm]\ntime = "2h"', "slurm: .*whole minutes"),
        (AREA, DESIGN.replace("stress", "mass"), '"mass" is unknown'),
        ("'STRESS (\\S+)'", '"STRESS (\\S+)"', "Line 8 .* 'single quotes'"),
        ('"normal"', "normal", "Line 4 is not valid TOML"),
        ('"normal"', "\u201cnormal\u201d", "Line 4 is not valid TOML"),
        ("cost = 0.1", "cost = 0,1", "Line 21 is not valid TOML.*\n    cost = 0,1"),
        ("[[levels]]", "[levels]", "Line 23 is not valid TOML"),
        ("[outputs]", "[outputs]\ntitle = 'A'", 'outputs: "title" belongs at the top'),
        ("[outputs]", "[outputs]\nmass = 3", "outputs.mass: It must be a table"),
        ("[limits]", "v.grid.start = 0\n[limits]", 'v.grid: The key "stop" is missing'),
        ("cost = 1\n", "cost = 1\noutputs.stress.fil = ''", 'stress: .* mean "file"'),
        ("cost = 1\n", "cost = 1\n[slurm]\nnodes = 2", "slurm: .*--nodes=2"),
    ],
)
def test_a_mistake_is_named_before_any_run(old, new, message, capsys):
    assert old in STUDY
    Path("bar.toml").write_text(STUDY.replace(old, new), "utf-8")
    assert main(["run", "bar.toml"]) == 1
    assert re.search(
        f"^gemseo-mlmc: bar.toml: .*{message}", capsys.readouterr().err, re.M
    )
    assert [path.name for path in Path().glob("bar*")] == ["bar.toml"]


def test_a_file_saved_on_windows_is_the_same():
    Path("a.toml").write_bytes(STUDY.encode())
    Path("b.toml").write_bytes(STUDY.replace("\n", "\r\n").encode("utf-8-sig"))
    assert read_toml(Path("b.toml")) == read_toml(Path("a.toml"))


@pytest.mark.parametrize(("encoding", "line"), [("utf-16", 1), ("cp1252", 4)])
def test_another_encoding_is_refused(encoding, line):
    Path("bar.toml").write_bytes(STUDY.encode(encoding))
    with pytest.raises(ValueError, match=f"Line {line} .* save the file as UTF-8"):
        read_toml(Path("bar.toml"))


def test_an_integer_gets_an_optimiser_that_takes_it_and_a_tolerance_is_no_input():
    design = DESIGN.replace("= 2", "= 4, integer = true, tolerance = 'error'")
    study = read(STUDY.replace(AREA, f"error = {NORMAL}\n{design}"))
    assert study.design.optimizer["algo_name"] == "DIFFERENTIAL_EVOLUTION"
    assert list(study.context.space.sizes) == ["area", "load"]


def test_the_queue_has_resources_by_level_and_gives_way_to_the_options():
    text = STUDY + "[slurm]\ntime = 02:30:00\njobs = 4\nlevels.fine = { cores = 8 }"
    queue = read(text).settings["executor"]
    assert (queue.time, queue.jobs) == ("02:30:00", 4)
    assert queue.levels == {"fine": {"cores": 8}}
    assert read(text, 6).settings["executor"].jobs == 6
    local = read(text, 6, True).context.settings
    assert (local.executor, local.n_processes) == (None, 6)


@pytest.mark.filterwarnings("ignore:No level uses")
def test_the_inputs_and_the_outputs_of_the_manual_are_read():
    page = (Path(__file__).parents[2] / "doc/study_file.rst").read_text("utf-8")
    blocks = re.findall(r"code-block:: toml\n((?:\n|   .*\n)+)", page)
    inputs, outputs = map(textwrap.dedent, blocks[1:3])
    values = np.random.default_rng(0).normal(10, 1, (12, 2))
    np.savetxt("coupons.csv", values, delimiter=",", header="UTS,E", comments="")
    np.savetxt("buoy.csv", values, delimiter=",", header="wind,wave", comments="")
    study = read(
        f'budget = 9\n{inputs}{outputs}[solver]\ncommand = "echo {{{{ gap }}}}"'
    )
    space = InputSpace(study.space)
    assert list(space.sizes.values()) == [1, 1, 4, 1, 1, 1, 1, 1, 1, 1]
    assert [list(one.names) for one in space.measured] == [
        ["strength"],
        ["wind", "wave"],
    ]
    assert space.labels == {"outage": ("none", "north", "south")}
    assert study.words.units == {"load": "N", "wind": "m/s", "wave": "m", "time": "s"}
    assert study.outputs.names == ["voltage", "overshoot"]
