"""
Robust design of the bracket
============================

Find the lightest bracket whose deflection, plus two standard deviations, is under 4 mm.
"""

import matplotlib.pyplot as plt
import numpy as np
from gemseo import create_design_space, create_scenario

from gemseo_mlmc import Level, MultilevelDiscipline
from gemseo_mlmc.problems import Bracket, create_bracket_problem

try:
    from gemseo.optimization import SLSQP_Settings
except ImportError:  # GEMSEO 6.3
    from gemseo.settings.opt import SLSQP_Settings

space = create_bracket_problem().uncertain_space
levels = [Level(Bracket(2), cost=1), Level(Bracket(8), cost=4)]
discipline = MultilevelDiscipline(levels, space, "height", budget=90, std_factor=2)

design_space = create_design_space()
design_space.add_variable("height", lower_bound=60, upper_bound=200, value=120)
scenario = create_scenario(
    discipline, "mass_mean", design_space, formulation_name="DisciplinaryOpt"
)
scenario.add_constraint("deflection_margin", constraint_type="ineq", value=4.0)
scenario.execute(
    SLSQP_Settings(max_iter=15, ftol_rel=1e-4, xtol_rel=1e-4, ineq_tolerance=1e-3)
)

# %%
# The margin at the optimum comes with its own error.
height = np.array(scenario.optimization_result.x_opt)
data = discipline.execute({"height": height})
margin, error = (
    data["deflection_margin"][0],
    data["deflection_margin_standard_error"][0],
)
print(f"Height {height[0]:.1f} mm, mass {data['mass_mean'][0]:.3f} kg")
print(
    f"Margin {margin:.3f} +- {error:.3f} mm, for {discipline.cost:.0f} runs of the fine mesh"
)

# %%
# The mean alone would allow a lighter bracket, which would often bend too much.
heights = height[0] * np.array([0.82, 0.91, 1, 1.1])
rows = [dict(discipline.execute({"height": np.array([h])})) for h in heights]
_, panel = plt.subplots(layout="constrained")
for name, label in (("mean", "Mean"), ("margin", "Mean + 2 standard deviations")):
    values = [row[f"deflection_{name}"][0] for row in rows]
    errors = [2 * row[f"deflection_{name}_standard_error"][0] for row in rows]
    panel.errorbar(heights, values, errors, capsize=3, label=label)
panel.axhline(4, color="0.4", linestyle="--", label="Limit")
panel.plot(height, margin, "k*", markersize=14, label="Optimum", zorder=3)
panel.set(xlabel="Height at the wall (mm)", ylabel="Deflection (mm)")
panel.set_title("The bars are two standard errors each way")
panel.legend()
plt.show()
