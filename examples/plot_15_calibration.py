"""
A calibration, then a failure probability
=========================================

A wall was heated on one face, and a thermocouple read on the other. What does that tell of
the wall, and how likely is it to overheat under a stronger flux? The readings are made up.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from gemseo_mlmc import (
    Curve,
    Level,
    calibrate,
    create_uncertain_space,
    estimate_statistics,
)

times = np.linspace(0, 2, 41)


def heat(x, n_cells):
    """Solve the heat equation on equal cells, by the modes of its matrix."""
    rears, peaks = [], []
    for conductivity, film, flux in x:
        link = conductivity * n_cells
        steps = np.diff(np.eye(n_cells), axis=0)
        matrix = link * steps.T @ steps
        matrix[-1, -1] += film
        rates, modes = np.linalg.eigh(n_cells * matrix)
        rises = -np.expm1(-np.outer(times, rates)) / rates
        field = (rises * n_cells * flux * modes[0]) @ modes.T
        rears.append(field[:, -1])
        peaks.append(field[-1, 0])
    return {"rear": np.array(rears), "peak": np.array(peaks)}


levels = [
    Level(lambda x: heat(x, 5), cost=0.1, name="coarse"),
    Level(lambda x: heat(x, 40), cost=1, name="fine"),
]
prior = create_uncertain_space(
    {
        "conductivity": stats.lognorm(0.3, scale=1),
        "film": stats.lognorm(0.3, scale=2),
        "flux": stats.norm(1.2, 0.15),
    }
)
readings = Curve(
    [0.12, 0.31, 0.5, 0.83, 1.1, 1.52, 1.95],
    [0.018, 0.133, 0.232, 0.369, 0.432, 0.503, 0.549],
)
fit = calibrate(
    levels,
    prior,
    {"rear": readings},
    noise=0.005,
    conditions={"flux": 1.0},
    axes={"rear": {"time": times}},
    budget=15,
)
print(fit)

# %%
# The flux was known in the test, and keeps its law in service. The second study starts from
# the runs of the first.
limit = {"thresh": {"peak": 1.9}}
risk = estimate_statistics(
    levels,
    fit.uncertain_space,
    "peak",
    budget=5,
    runs=fit,
    statistic="probability",
    statistic_arguments=limit,
)
print(risk)

# %%
# ``fit.write_report("wall.html")`` draws the posterior, and the fit with its residuals.
fit.samples.plot.scatter("conductivity", "film", s=4, alpha=0.3)
plt.show()
