"""
A finite-element bracket
========================

A welded plate, solved by scikit-fem on three meshes, with uncertain material and load.
The levels are plain GEMSEO disciplines, and their costs are measured.
"""

from gemseo_mlmc import estimate_statistics, post
from gemseo_mlmc.problems import Bracket, create_bracket_problem

space = create_bracket_problem().uncertain_space
levels = [Bracket(n_rows) for n_rows in (2, 8, 32)]
statistics = estimate_statistics(
    levels, space, "deflection", algo_name="MLMC-MLCV", budget=100
)
print(statistics)

# %%
# The same runs give the whole distribution of the deflection, in mm.
post.plot_distribution(statistics, save=False, show=True)
