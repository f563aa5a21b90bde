"""
Classic MLMC: an option on Brownian paths
=========================================

This is the first example of Giles (2008). A share follows a geometric Brownian motion, and a
European call pays what it ends above its strike. A level is Euler's scheme with some number
of steps. The only uncertain input is the path, which a :class:`.Seed` stands for: the levels
of a point get the same seed, so they can follow the same path.
"""

from functools import partial

import numpy as np
from scipy.stats import norm

from gemseo_mlmc import Level, Seed, create_uncertain_space, estimate_statistics

RATE, VOLATILITY, FINEST = 0.05, 0.2, 64


def pay(n_steps, x):
    """Return the discounted payoff of each path; a coarse step sums several fine ones."""
    fine = [np.random.default_rng(int(seed)).normal(size=FINEST) for seed in x[:, 0]]
    moves = np.reshape(fine, (len(x), n_steps, -1)).sum(2) / FINEST**0.5
    share = np.prod(1 + RATE / n_steps + VOLATILITY * moves, axis=1)
    return np.exp(-RATE) * np.maximum(share - 1, 0)


levels = [
    Level(partial(pay, n), cost=n, vectorized=True, name=f"{n} steps")
    for n in (1, 4, 16, FINEST)
]
space = create_uncertain_space({"path": Seed()})
result = estimate_statistics(levels, space, algo_name="MLMC", budget=1000)
print(result)

# %%
# Black and Scholes' formula gives the price in the limit of small steps.
upper = RATE / VOLATILITY + VOLATILITY / 2
exact = norm.cdf(upper) - np.exp(-RATE) * norm.cdf(upper - VOLATILITY)
print(f"The exact price is {exact:.4f}.")
print(f"Plain sampling would cost {result.gain['y'][0]:.0f} times more.")
