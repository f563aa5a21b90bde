"""The studies whose stores are in this folder, as release 0.4.0 (53adc44) wrote them.

Each has a finished store, and one that Ctrl-C stopped within a batch. ``figures.json``
has the runs that the models made, and the means that this release reported. The folder
``file`` has a study file with its store and the folders of its runs. The tests import the
studies from here; running this file writes the stores, and refuses to replace them.
"""

import json
import os
import subprocess
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
from scipy import stats

from gemseo_mlmc import (
    Level,
    Measured,
    calibrate,
    create_uncertain_space,
    estimate_statistics,
)

BUDGET = 12
MESH_SIZES = 0.4, 0.2, 0.1
TIMES = np.linspace(0, 2, 21)
COUPONS = 10 + stats.norm.ppf((np.arange(40) * 7 % 40 + 0.5) / 40)


class Simulator:
    """Levels that list their runs, and are interrupted after some number of them."""

    def __init__(self, function, patience=np.inf):
        self.runs = []
        self._function = function
        self._patience = patience

    def _run(self, level, points):
        if len(self.runs) >= self._patience:
            raise KeyboardInterrupt
        outputs = self._function(points, MESH_SIZES[level])
        table = np.column_stack([np.full(len(points), level), points, outputs])
        self.runs += table.tolist()
        return {"y": outputs}

    def list_levels(self, are_meshes=False):
        return [
            Level(
                lambda points, index=index: self._run(index, points),
                (MESH_SIZES[-1] / size) ** 2,
                name=f"size {size}",
                mesh_size=size if are_meshes else None,
            )
            for index, size in enumerate(MESH_SIZES)
        ]


def stress(points, size):
    """In the limit, the mean is 10 if the coupons' is."""
    strength, load = points.T
    return strength * load * (1 + size**2)


def study_mesh(simulator, **settings):
    laws = {"strength": Measured(COUPONS), "load": stats.uniform(0.5, 1)}
    levels = simulator.list_levels(are_meshes=True)
    return estimate_statistics(levels, create_uncertain_space(laws), **settings)


def decay(points, size):
    """On the finest mesh, the mean at the time t is 2 (1 - exp(-t)) / t."""
    start, rate = np.hsplit(points, 2)
    return start * np.exp(-rate * TIMES) + (size - MESH_SIZES[-1]) * rate


def create_decay_space():
    return create_uncertain_space(
        {"start": stats.norm(2, 0.2), "rate": stats.uniform()}
    )


def study_curve(simulator, **settings):
    levels = simulator.list_levels()
    axes = {"y": {"time": TIMES}}
    return estimate_statistics(levels, create_decay_space(), axes=axes, **settings)


def study_calibration(simulator, **settings):
    """The measurements are the exact curve of a start of 2.1 and a rate of 0.4."""
    measured = {"y": 2.1 * np.exp(-0.4 * TIMES)}
    levels = simulator.list_levels()
    return calibrate(levels, create_decay_space(), measured, noise=0.05, **settings)


STUDIES = {
    "mesh": (stress, study_mesh),
    "curve": (decay, study_curve),
    "calibration": (decay, study_calibration),
}


def write_stores():
    if version("gemseo-mlmc") != "0.4.0" or any(Path().glob("**/*.db")):
        raise SystemExit("Only release 0.4.0 writes these stores, and only once.")
    figures = {}
    for name, (function, study) in STUDIES.items():
        whole = Simulator(function)
        result = study(whole, budget=BUDGET, store=f"{name}.db")
        figures[name] = {"runs": whole.runs, "summary": str(result).splitlines()}
        part = Simulator(function, 0.8 * len(whole.runs))
        with suppress(KeyboardInterrupt):
            study(part, budget=BUDGET, store=f"{name}_stopped.db")
        figures[f"{name}_stopped"] = {"runs": part.runs}
    Path("figures.json").write_text(json.dumps(figures) + "\n")
    subprocess.run(["gemseo-mlmc", "run", "bar.toml"], cwd="file", check=True)
    Path("file/bar.html").unlink()


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    write_stores()
