"""
A study file: ngspice
=====================

A buck converter overshoots when it is switched on. The supply, the parts and the load
are uncertain. Does the peak stay under 7.5 V in all but one converter in a thousand?

The reference simulates every switching period, and the cheap level their average. The
output is a curve, on time steps that ngspice chooses. The two files of
``examples/ngspice`` are all that ``gemseo-mlmc run buck.toml`` needs.

.. literalinclude:: /../examples/ngspice/buck.toml
   :language: toml

.. literalinclude:: /../examples/ngspice/buck.cir
   :language: jinja

This page runs the command on a copy of the folder, and draws from the store.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

from gemseo_mlmc import load_statistics


def plot_voltage(statistics):
    time = 1e3 * statistics.axes["voltage"]
    mean = statistics.compute_mean()["voltage"]
    band = 2 * statistics.compute_standard_deviation()["voltage"]
    plt.plot(time, mean, label="Mean")
    plt.fill_between(time, mean - band, mean + band, alpha=0.3, label="Two deviations")
    plt.axhline(7.5, color="C3", linestyle="--", label="Limit")
    plt.gca().set(xlabel="Time (ms)", ylabel="Output voltage (V)")
    plt.legend()
    plt.show()


if shutil.which("ngspice"):
    with TemporaryDirectory() as folder:
        shutil.copytree(
            Path(sys.argv[0]).parent / "ngspice", folder, dirs_exist_ok=True
        )
        command = "gemseo-mlmc", "run", "buck.toml"
        outcome = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)
        print(f"{outcome.stdout}The exit code is {outcome.returncode}.")
        plot_voltage(load_statistics(Path(folder, "buck.db")))
else:
    print("This example needs ngspice: sudo apt-get install ngspice")
