"""
Runs already made
=================

Three CSV files from past campaigns: shuffled, rounded, and sharing some points.
"""

from io import StringIO

import matplotlib.pyplot as plt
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
exact = create_ode_problem().mean
print(f"Exact mean: {exact:.3f}")

# %%
# Alone, the cheapest file gives a narrow interval around the wrong value, and the most
# accurate a wide one. Together they give a narrow interval around the right value.
choices = {f"{name}, {len(table)} runs": [table] for name, table in tables.items()}
choices["All three files"] = list(tables.values())
_, panel = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
for label, chosen in choices.items():
    mean = estimate_from_data(chosen, ["u0", "a"], "u").estimate("mean")["u"]
    arms = abs(np.array(mean.compute_confidence_interval()) - mean.value)
    panel.errorbar(mean.value, [label], xerr=arms, fmt="o", color="C0", capsize=4)
panel.axvline(exact, color="C1", linestyle="--", label="Exact")
panel.set(xlabel="Mean of u, with its 95% interval", ylim=(3.5, -0.5))
panel.legend(loc="lower right")
plt.show()
