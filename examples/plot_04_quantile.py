"""
A quantile and a failure probability
====================================

The allocation is tuned for one statistic; any other can be asked for afterwards.
"""

import warnings

from gemseo_mlmc import MultilevelWarning, estimate_statistics, post
from gemseo_mlmc.problems import create_ode_problem

ode = create_ode_problem()
statistics = estimate_statistics(
    ode.levels,
    ode.uncertain_space,
    budget=500,
    statistic="quantile",
    statistic_arguments={"prob": 0.99},
)
print(statistics)

# %%
# The probability of exceeding 8, then 20. The second event was never seen, so it gets
# an upper bound, and a warning that says so.
for limit in (8, 20):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MultilevelWarning)
        estimate = statistics.estimate("probability", thresh={"y": limit})["y"]
    lower, upper = estimate.compute_confidence_interval()
    print(
        f"P(y > {limit}) = {estimate.value[0]:.2g}, in [{lower[0]:.2g}, {upper[0]:.2g}]"
    )
    for warning in caught:
        print(warning.message)

post.plot_distribution(statistics, save=False, show=True)
