"""
An unordered ensemble
=====================

The cheap models here are not coarser meshes: each captures another part of the
reference. MLMC gains little, and MLBLUE finds how to combine them.
"""

from gemseo_mlmc import compare_allocations, estimate_statistics, post
from gemseo_mlmc.problems import create_tunable_problem

problem = create_tunable_problem(angle=1.1, cost_ratio=100)

# %%
# With a covariance at hand, plan without running anything.
plans = compare_allocations(problem.covariance, problem.costs, budget=300)
print(plans)
post.plot_comparison(plans, save=False, show=True)

# %%
# Without one, a pilot estimates it. The exact mean is zero.
statistics = estimate_statistics(
    problem.levels, problem.uncertain_space, algo_name="MLBLUE", budget=300
)
print(statistics)
post.plot_correlation(statistics, save=False, show=True)
