"""
Inputs known from measurements
==============================

A mast bends under the wind and the waves. Its modulus is known from 12 coupons, and the
weather from 60 storms in which a buoy recorded both. The measurements are made up.
"""

import numpy as np
from pandas import DataFrame
from scipy import stats

from gemseo_mlmc import (
    Categorical,
    Level,
    Measured,
    create_uncertain_space,
    estimate_statistics,
    post,
)

generator = np.random.default_rng(1)
wind = 25 * generator.weibull(4, 60)
buoy = DataFrame({"wind": wind, "wave": 0.2 * wind * generator.lognormal(0, 0.15, 60)})
coupons = [38.2, 41.5, 36.9, 40.1, 43.0, 39.4, 35.8, 40.8, 42.1, 38.9, 37.6, 41.0]

space = create_uncertain_space(
    {
        "modulus": Measured(coupons),
        ("wind", "wave"): Measured(buoy),
        "wall": stats.norm(12, 0.3),
        "footing": Categorical({"rock": 0.7, "sand": 0.2, "clay": 0.1}),
    }
)
post.plot_measurements(space, save=False, show=True)


# %%
# A function gets the index of the footing. Twenty runs leave little error of their own, so
# the interval is mostly that of the measurements, and the summary says which to add to.
def bend(x):
    """Return the deflection of the top."""
    modulus, wind, wave, wall, footing = x.T
    softness = np.array([1.0, 1.15, 1.3])[footing.astype(int)]
    return {"deflection": softness * (20 * wind**2 + 150 * wave**2) / (modulus * wall)}


statistics = estimate_statistics([Level(bend, cost=1)], space, budget=20)
print(statistics)
print(statistics.estimate("mean")["deflection"].error_budget)

# %%
# Far in the tail, the measurements say little, and the interval shows it.
for level in (0.5, 0.9, 0.999):
    estimate = statistics.estimate("quantile", prob=level)["deflection"]
    (lower,), (upper,) = estimate.compute_confidence_interval()
    print(
        f"{level:.1%} quantile: {estimate.value[0]:.0f}, from {lower:.0f} to {upper:.0f}"
    )
