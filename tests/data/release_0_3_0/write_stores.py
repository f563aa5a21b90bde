"""The studies whose stores are in this folder, as release 0.3.0 (cc1b1b4) wrote them.

Each has a finished store, and one that Ctrl-C stopped within a batch. ``figures.json``
has the runs that the models made, and what that release reported. The tests import the
studies from here; running this file writes the stores, and refuses to replace them.
"""

import json
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
from gemseo import create_design_space

from gemseo_mlmc import Level, MultilevelScenario, estimate_statistics
from gemseo_mlmc.problems import create_uncertain_space

TAIL = {"thresh": {"y": 5.0}, "greater": True}


class Simulator:
    """Two levels that list their runs, and are interrupted after some number of them."""

    def __init__(self, function, patience=np.inf):
        self.runs = []
        self._function, self._patience = function, patience

    def _run(self, level, points):
        if len(self.runs) >= self._patience:
            raise KeyboardInterrupt
        outputs = self._function(points, 0.1 * (1 - level))
        table = np.column_stack(
            [np.full(len(points), level), points, *outputs.values()]
        )
        self.runs += table.tolist()
        return outputs

    @property
    def levels(self):
        return [
            Level(lambda points: self._run(0, points), 0.25, name="coarse"),
            Level(lambda points: self._run(1, points), 1, name="fine"),
        ]


def create_normal_space(*names):
    return create_uncertain_space(dict.fromkeys(names, ("OTNormalDistribution", {})))


def wave(points, error):
    """With no error, the mean is exp(1/8)."""
    a, b = points.T
    return {"y": np.exp(a / 2) + np.sin(b) + error * np.cos(a)}


def study_mean(levels, **settings):
    return estimate_statistics(levels, create_normal_space("a", "b"), **settings)


def growth(points, error):
    """With no error, the output reaches 5 where a + b reaches 2.5 ln(5)."""
    a, b = points.T
    return {"y": np.exp(0.4 * (a + b)) + error * np.cos(a)}


def study_tail(levels, **settings):
    return study_mean(
        levels, statistic="probability", statistic_arguments=TAIL, **settings
    )


def bar(points, error):
    """A bar of section x under the load 10 + u."""
    x, u = points.T
    return {"mass": x, "y": (10 + u) / x * (1 + error)}


def study_design(levels, **settings):
    designs = create_design_space()
    designs.add_variable("x", lower_bound=1.0, upper_bound=4.0, value=2.5)
    scenario = MultilevelScenario(
        levels, "mass", designs, create_normal_space("u"), "mean", **settings
    )
    scenario.add_constraint("y", "probability", thresh=5.0, value=1e-2)
    scenario.execute(algo_name="SLSQP", max_iter=30)
    return scenario.statistics


BUDGET = 16
STUDIES = {
    "mean": (wave, study_mean),
    "tail": (growth, study_tail),
    "design": (bar, study_design),
}


def write_stores(folder):
    if version("gemseo-mlmc") != "0.3.0" or any(folder.glob("*.db")):
        raise SystemExit("Only release 0.3.0 writes these stores, and only once.")
    figures = {}
    for name, (function, study) in STUDIES.items():
        whole = Simulator(function)
        result = study(whole.levels, budget=BUDGET, store=folder / f"{name}.db")
        table = result.to_dataframe(
            ["mean", "standard_deviation"] + [("probability", TAIL)] * (name != "mean")
        )
        figures[name] = {
            "runs": whole.runs,
            "summary": str(result).splitlines(),
            "statistics": table.drop(columns="bias").to_dict("records"),
        }
        part = Simulator(function, 0.8 * len(whole.runs))
        with suppress(KeyboardInterrupt):
            study(part.levels, budget=BUDGET, store=folder / f"{name}_stopped.db")
        figures[f"{name}_stopped"] = {"runs": part.runs}
    (folder / "figures.json").write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    write_stores(Path(__file__).parent)
