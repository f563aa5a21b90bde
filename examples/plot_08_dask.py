"""
Resuming on Dask
================

A study starts in serial, then a cluster takes it further. No run is made twice.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from distributed import Client

from gemseo_mlmc import estimate_statistics, load_statistics, post
from gemseo_mlmc.problems import create_heat_problem

heat = create_heat_problem()
with TemporaryDirectory() as folder:
    store = Path(folder, "study.db")
    first = estimate_statistics(
        heat.levels, heat.uncertain_space, budget=100, store=store
    )
    print("Runs in serial:", first.n_evaluations)

    # A cluster of threads; Client("tcp://...") would join a real one.
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        second = estimate_statistics(
            heat.levels, heat.uncertain_space, budget=300, store=store, executor=client
        )
    print("Runs added on Dask:", second.n_evaluations - first.n_evaluations)

    # The file alone gives the result.
    statistics = load_statistics(store)
    print(statistics)

# %%
# The interval goes on shrinking where the cluster takes over.
figure = post.plot_convergence(statistics, save=False)
panel = figure.axes[0]
panel.axvline(first.cost, color="C1", linestyle="--", label="Dask takes over")
panel.set_ylim(heat.mean - 5, heat.mean + 5)
panel.legend()
plt.show()
