"""
A finite-element bracket
========================

A welded plate, solved by scikit-fem on three meshes, with uncertain material and load.
The levels are plain GEMSEO disciplines, and their costs are measured. Their mesh sizes
make the limit of a zero size the target. The budget is the
cost of 30 runs of the fine mesh, for the default algorithm and then for MLMC-MLCV, which
averages over random points and corrects them with the cheaper meshes and surrogates.
"""

import warnings

from gemseo_mlmc import Level, estimate_statistics, post
from gemseo_mlmc.problems import Bracket, create_bracket_problem

space = create_bracket_problem().uncertain_space
meshes = {"coarse": 4, "medium": 12, "fine": 32}
levels = [Level(Bracket(n), name=name, mesh_size=1 / n) for name, n in meshes.items()]
units = {"deflection": "mm"}
statistics = estimate_statistics(levels, space, "deflection", budget=30, units=units)
print(f"The default algorithm\n{statistics}")

# %%
# MLMC-MLCV is unbiased for the fine mesh whatever the model. It pays with a wider interval, and
# with so few runs it may warn, as its summary then repeats, that they are too few.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The runs are too few")
    unbiased = estimate_statistics(
        levels, space, "deflection", algo_name="MLMC-MLCV", budget=30, units=units
    )
print("\nMLMC-MLCV, an unbiased sample, which needs more runs for the same interval")
print(unbiased)

# %%
# The same runs give the whole distribution of the deflection, in mm, and a report.
post.plot_distribution(statistics, save=False, show=True)
statistics.write_report("bracket.html", title="A welded bracket")
print("\nThe report is in bracket.html.")
