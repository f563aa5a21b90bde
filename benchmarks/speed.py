"""Our own processor time and peak memory through each interface, beside another release.

The models cost nothing. Each case runs small and at ten times the size, in a process of its
own, after GEMSEO and its factories are loaded. For the other release, give its sources:

    git archive 53adc44 src | tar -x -C /some/folder
    python speed.py --against /some/folder/src
"""

from harness import np

import argparse
import io
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from gemseo import create_design_space
from scipy import stats

import gemseo_mlmc as mlmc
from gemseo_mlmc.cli._main import main as run_command

TIMEOUT = 120
TIMES = np.linspace(0, 2, 1000)


def respond(h, x, shift=0):
    """A smooth output, in which each input matters less than the one before."""
    weights = np.roll(1 / np.arange(1, x.shape[1] + 1), shift)
    return (
        np.exp(0.2 * x @ weights)
        + (0.3 + h) * np.sin(x[:, 0] + x[:, -1] * weights[-1])
        + h
    )


def create_problem(model=respond, n_inputs=5):
    levels = [mlmc.Level(partial(model, h), c, True) for h, c in ((0.1, 0.1), (0.0, 1))]
    laws = {f"x{k}": stats.norm() for k in range(n_inputs)}
    return levels, mlmc.create_uncertain_space(laws)


def study(*problem, budget=30, **settings):
    result = mlmc.estimate_statistics(*problem, budget=budget, **settings)
    str(result)
    return result


def inputs(size):
    yield
    study(*create_problem(n_inputs=4 * size))


def outputs(size):
    def model(h, x):
        return {
            f"y{k}": respond(h, x, k) + 0.01 * k * x[:, 1] ** 2 for k in range(3 * size)
        }

    yield
    study(*create_problem(model))


def curve(size):
    times = TIMES[:: 10 // size]

    def model(h, x):
        return np.exp(-respond(h, x)[:, None] * times) * (1 + 0.1 * x[:, 1:2])

    yield
    study(*create_problem(model), axes={"y": times})


def runs(size):
    yield
    study(*create_problem(), budget=20 * size)


def tail(size):
    arguments = {"thresh": {"y": 2.2}}
    yield
    study(
        *create_problem(n_inputs=3 * size),
        statistic="probability",
        statistic_arguments=arguments,
    )


def stored_limits(size):
    study(*create_problem(n_inputs=10), store="s.db")
    yield
    result = mlmc.load_statistics("s.db")
    for limit in np.linspace(2.1, 2.4, size):
        result.estimate("probability", thresh={"y": limit})


def report(size):
    result = study(*create_problem(n_inputs=4 * size))
    yield
    result.write_report("r.html", thresh={"y": 2.2})


def measured_report(size):
    levels, _ = create_problem()
    values = np.random.default_rng(0).standard_normal(15 * size)
    laws = {"m": mlmc.Measured(values), **dict.fromkeys("abc", stats.norm())}
    result = study(
        levels, mlmc.create_uncertain_space(laws, {("a", "b"): 0.5}), budget=20
    )
    yield
    result.write_report("r.html")


def sobol(size):
    analysis = mlmc.MultilevelSobolAnalysis()
    yield
    analysis.compute_samples(*create_problem(n_inputs=4 * size), 30)
    analysis.compute_indices()


def design(size):
    def model(h, x):
        sizes, load = x[:, :-2], 1 + 0.1 * x[:, -2] + (0.05 + h) * x[:, -1]
        return {"mass": (sizes**2).mean(1), "stress": load * (1 / sizes).mean(1)}

    space = create_design_space()
    space.add_variable("size", 2 * size, "float", 0.5, 3.0, 2.0)
    levels, uncertain = create_problem(model, 2)
    yield
    scenario = mlmc.MultilevelScenario(levels, "mass", space, uncertain, budget=40)
    scenario.add_constraint("stress", "probability", value=0.01, thresh=1.0)
    scenario.execute()


def calibration(size):
    times = TIMES[:: 100 // size]

    def model(h, x):
        return (1 + 0.2 * x[:, :1]) * np.exp(-(1 + h + 0.2 * x[:, 1:]) * times)

    measured = model(0, np.array([[0.5, -0.8]]))[0] + 0.01 * np.sin(
        50 * np.arange(len(times))
    )
    yield
    str(
        mlmc.calibrate(
            *create_problem(model, 2), {"y": measured}, noise=0.01, budget=15
        )
    )


def sample(size):
    yield
    study(*create_problem(), algo_name="MLMC", budget=10**5 * size)


def first_file(size):
    run_command(["init", "first.toml"])
    yield
    run_command(["run", "first.toml"])


CASES = [
    inputs,
    outputs,
    curve,
    runs,
    tail,
    stored_limits,
    report,
    measured_report,
    sobol,
]
CASES += [design, calibration, sample, first_file]


def measure(case, size, pipe):
    """Send the seconds after a case's ``yield``, and the megabytes that the case has added."""
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        os.chdir(folder)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        steps = case(size)
        next(steps)
        start = time.process_time()
        next(steps, None)
        seconds = time.process_time() - start
    pipe.send(
        [seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3]
    )


def measure_all(names):
    """Return the figures of some cases; one that takes too long counts for the time allowed."""
    study(*create_problem(n_inputs=2), budget=6)
    context = multiprocessing.get_context("fork")
    figures = {}
    for case in (case for case in CASES if case.__name__ in names):
        for size in (1,) if case is first_file else (1, 10):
            ours, theirs = context.Pipe()
            process = context.Process(target=measure, args=(case, size, theirs))
            process.start()
            theirs.close()
            row = ours.recv() if ours.poll(TIMEOUT) else [TIMEOUT, np.nan]
            process.kill()
            figures[f"{case.__name__} x{size}"] = row
    return figures


def main():
    names = [case.__name__ for case in CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=names, help=", ".join(names))
    parser.add_argument(
        "--against", help="the other sources, or a file that --write has made"
    )
    parser.add_argument("--write", type=Path, help="where to keep the figures")
    options = parser.parse_args()
    other = {}
    if options.against:
        with TemporaryDirectory() as folder:
            path = Path(options.against)
            if path.is_dir():
                path = Path(folder, "figures.json")
                command = [sys.executable, __file__, *options.cases, "--write", path]
                environment = os.environ | {"PYTHONPATH": options.against}
                subprocess.run(
                    command, env=environment, check=True, capture_output=True
                )
            other = json.loads(path.read_text())
    figures = measure_all(options.cases)
    if options.write:
        options.write.write_text(json.dumps(figures))
    print(f"{'':20}{'seconds':>8}{'ratio':>7}{'MB':>7}{'ratio':>7}")
    table = np.array(
        [[*row, *other.get(k, [np.nan] * 2)] for k, row in figures.items()]
    )
    for name, (seconds, memory, before, was) in zip(figures, table):
        print(
            f"{name:20}{seconds:8.1f}{seconds / before:7.2f}{memory:7.0f}{memory / was:7.2f}"
        )
    print(
        f"{'in all':20}{table[:, 0].sum():8.1f}{table[:, 0].sum() / table[:, 2].sum():7.2f}"
    )


if __name__ == "__main__":
    main()
