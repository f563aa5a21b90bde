"""
The heat equation, against the paper's table
============================================

El Amri et al. compare estimators by their sampling cost times their variance, with
surrogates trained on 800, 400, 200 and 100 points. Lower is better.
"""

from gemseo_mlmc import estimate_statistics, post
from gemseo_mlmc.problems import create_heat_problem

heat = create_heat_problem()
published = {
    "MC": 11218,
    "MLMC": 2798,
    "MLMC-CV[0]": 430.7,
    "MLMC-CV": 43.6,
    "MLMC-MLCV[0]": 41.0,
    "MLMC-MLCV": 40.0,
    "Auto": "-",
}
results = {}
print(f"{'':13}{'paper':>8}{'here':>10}   mean (exact: {heat.mean:.3f})")
for name, paper in published.items():
    sizes = {"surrogate_sizes": (800, 400, 200, 100)} if "CV" in name else {}
    results[name] = result = estimate_statistics(
        heat.levels,
        heat.uncertain_space,
        algo_name=name,
        budget=1400,
        enable_progress_bar=False,
        **sizes,
    )
    mean = result.estimate("mean")["y"]
    value, error = mean.value[0], mean.standard_error[0]
    work = (result.cost - result.surrogate_cost) * error**2
    print(f"{name:13}{paper:>8}{work:10.1f}   {value:.3f} +- {error:.3f}")

# %%
# The estimate of MLMC-MLCV, round after round.
post.plot_convergence(results["MLMC-MLCV"], save=False, show=True)

# %%
# The steps between levels shrink fast.
post.plot_decay(results["MLMC"], save=False, show=True)

# %%
# Auto's surrogates, at runs that they were not trained on.
post.plot_surrogates(results["Auto"], save=False, show=True)
