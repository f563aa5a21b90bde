"""
A bracket sized for reliability
===============================

Find the lightest bracket whose tip bends by over 4 mm with a probability of 0.001 at
most. One budget, of 40 runs of the finer mesh, pays for the whole optimisation.
"""

import matplotlib.pyplot as plt
from gemseo import create_design_space

from gemseo_mlmc import Level, MultilevelScenario
from gemseo_mlmc.problems import Bracket, create_bracket_problem

levels = [Level(Bracket(2), cost=1), Level(Bracket(8), cost=4)]
design_space = create_design_space()
design_space.add_variable("height", lower_bound=80, upper_bound=240, value=120)
space = create_bracket_problem().uncertain_space

scenario = MultilevelScenario(levels, "mass", design_space, space, "mean", budget=40)
scenario.add_constraint("deflection", "probability", thresh=4.0, value=1e-3)
result = scenario.execute(algo_name="SLSQP", max_iter=30)
statistics = scenario.statistics
print(statistics)

# %%
# The first runs cover all the heights. The others gather where the answer is decided:
# near the best height, and under the rare heavy loads that bend the tip by 4 mm.
runs = statistics.to_dataset()
height, load, deflection, level = (
    runs.get_view(variable_names=name).to_numpy().ravel()
    for name in ("height", "load", "deflection", "level")
)
_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for panel, values in ((left, height), (right, load / 1000)):
    for index, (size, color) in enumerate(((10, "0.65"), (24, "C0"))):
        rows, name = level == index, statistics.level_names[index]
        panel.scatter(
            values[rows], deflection[rows], size, color, label=f"Run of {name}"
        )
    panel.axhline(4, color="C3", linestyle="--", label="Limit")
best, mean = result.x_opt[0], statistics.compute_mean()["deflection"][0]
left.axvline(best, color="k", linewidth=0.8, zorder=0)
left.plot(best, mean, "*", color="C1", markersize=15, label="Mean at the optimum")
left.set(xlabel="Height at the wall (mm)", ylabel="Deflection (mm)")
left.set_title(f"The optimum: {best:.1f} mm, {result.f_opt:.3f} kg")
left.legend()
right.set(xlabel="Load (kN)", title="The load averages 5 kN")
plt.show()
