"""
A curve that ends early
=======================

The speed of a made-up sounding rocket on its way up, from SciPy's adaptive solver. Each
flight has its own time steps, and ends at its own apogee. The cheap level has a loose
tolerance and air of constant density.
"""

import warnings
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import norm, uniform

from gemseo_mlmc import Curve, Level, create_uncertain_space, estimate_statistics, post


def fly(tolerance, thinning, thrust, mass, drag):
    def get_slopes(time, state):
        height, speed = state
        push = thrust * np.exp(-((time / 4) ** 4))
        resistance = 0.003 * drag * np.exp(-thinning * height) * speed * abs(speed)
        return speed, (push - resistance) / mass - 9.81

    def apogee(time, state):
        return state[1]

    apogee.terminal, apogee.direction = True, -1
    flight = solve_ivp(
        get_slopes, (0, 40), (0, 0), events=apogee, rtol=tolerance, max_step=0.25
    )
    return Curve(flight.t, flight.y[1])


def fly_all(tolerance, thinning, points):
    return {"speed": [fly(tolerance, thinning, *point) for point in points]}


levels = [
    Level(partial(fly_all, 1e-2, 0), cost=0.1, name="rough"),
    Level(partial(fly_all, 1e-8, 1 / 8500), cost=1, name="fine"),
]
space = create_uncertain_space(
    {"thrust": norm(900, 50), "mass": norm(12, 0.4), "drag": uniform(0.6, 0.8)}
)
statistics = estimate_statistics(
    levels,
    space,
    budget=15,
    batch_size=15,
    axes={"speed": {"time": np.linspace(1, 21, 21)}},
    units={"speed": "m/s", "time": "s", "thrust": "N", "mass": "kg"},
)

# %%
# Late in the flight, the statistics are those of the rockets that still climb.
post.plot_curve(statistics, save=False, show=True)

# %%
# The thrust decides the speed during the burn, and the drag afterwards. Past an apogee,
# the indices take that flight to go on in step with the others, as a warning recalls.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*Some of its curves end early")
    post.plot_indices(statistics, save=False, show=True)

# %%
# The top speed is computed from the curves that the study has, and needs no new flight.
top = statistics.derive(
    top_speed=lambda y: np.nanmax(y["speed"], axis=1), units={"top_speed": "m/s"}
)
print(top)
