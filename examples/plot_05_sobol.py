"""
Sobol' indices
==============

Ishigami's function and two cheaper, distorted versions of it.
"""

from gemseo.uncertainty import create_sensitivity_analysis

from gemseo_mlmc.problems import create_ishigami_problem

problem = create_ishigami_problem()
analysis = create_sensitivity_analysis("MultilevelSobol")
analysis.compute_samples(
    problem.levels, problem.uncertain_space, 500, algo_name="MLMC-MLCV"
)
indices = analysis.compute_indices()
for name, exact in problem.first_indices.items():
    lower, upper = analysis.get_intervals()["y"][0][name][:, 0]
    value = indices.first["y"][0][name][0]
    print(f"{name}: {value:.4f} in [{lower:.4f}, {upper:.4f}], exact {exact:.4f}")
print(f"x1 with x3: {indices.second['y'][0]['x1']['x3'][0, 0]:.4f}")

# %%
# GEMSEO's plots work as they do for its own analysis.
analysis.plot("y", save=False, show=True)
