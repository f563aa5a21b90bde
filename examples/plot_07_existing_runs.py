"""
Runs already made
=================

Three CSV files from past campaigns: shuffled, rounded, and sharing some points.
"""

from io import StringIO

import numpy as np
import pandas as pd

from gemseo_mlmc import estimate_from_data
from gemseo_mlmc.problems import DecayODE, create_ode_problem

points = np.random.default_rng(0).normal([10, -1], [2, 0.25], (5000, 2))
files = {}
for n_steps, n_runs in ((2, 5000), (16, 300), (512, 30)):
    table = pd.DataFrame(points[:n_runs], columns=["u0", "a"])
    table["u"] = DecayODE(n_steps).compute(points[:n_runs])
    text = table.sample(frac=1, random_state=0).to_csv(index=False, float_format="%.6g")
    files[f"{n_steps} steps"] = StringIO(text)

tables = {name: pd.read_csv(file) for name, file in files.items()}
print(estimate_from_data(tables, ["u0", "a"], "u", costs=[2, 16, 512]))
print(f"Exact mean: {create_ode_problem().mean:.3f}")
