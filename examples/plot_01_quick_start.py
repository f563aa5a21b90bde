"""
Quick start
===========

Two models of a damped oscillator, a budget, and the statistics of the better model.
"""

import numpy as np

from gemseo_mlmc import Level, create_uncertain_space, estimate_statistics, post

times = np.linspace(0, 6, 61)


def create_solver(n_substeps):
    """Return the position against time, by the semi-implicit Euler scheme."""

    def solve(inputs):
        stiffness, damping = inputs.T
        position, speed = np.ones(len(inputs)), np.zeros(len(inputs))
        step, history = times[1] / n_substeps, []
        for _ in times:
            history.append(position)
            for _ in range(n_substeps):
                speed = speed - step * (stiffness * position + damping * speed)
                position = position + step * speed
        return np.transpose(history)

    return solve


space = create_uncertain_space(
    {
        "stiffness": ("OTLogNormalDistribution", {"mu": 4.0, "sigma": 0.6}),
        "damping": ("OTUniformDistribution", {"minimum": 0.1, "maximum": 0.5}),
    }
)
levels = [
    Level(create_solver(n), cost=n, vectorized=True, name=f"{n} substeps")
    for n in (2, 32)
]
statistics = estimate_statistics(levels, space, budget=40)
print(statistics)

# %%
# The output is a vector. The band of its mean is too thin to see.
post.plot_field(statistics, mesh=times, mesh_name="Time (s)", save=False, show=True)

# %%
# Most runs went to the cheap level.
post.plot_allocation(statistics, save=False, show=True)
