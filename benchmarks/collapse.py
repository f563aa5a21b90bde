"""The probability that CalculiX's plastic strap collapses, against brute force.

The brute force finds the limit load by bisection on the solver, at the nodes of a Gauss rule in
the radius and the thickness. That load is proportional to the yield strength.
"""

from harness import np

import argparse
import shutil
import subprocess
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from scipy import stats

from gemseo_mlmc import Command, load_statistics

FOLDER = Path(__file__).parents[1] / "examples" / "calculix"
STRENGTH = 320.0
LOG_RATIO = stats.norm(
    np.log(68.5e3 / 355) - (np.log1p((5 / 68.5) ** 2) - np.log1p(0.06**2)) / 2,
    np.sqrt(np.log1p((5 / 68.5) ** 2) + np.log1p(0.06**2)),
)
"""The law of the logarithm of the tension over the strength, as in ``collapse.toml``."""


def find_limit(solver, **inputs):
    """Return the least tension at which the solver diverges, or stretches the strap by 20."""
    low, high = 60e3, 100e3
    for _ in range(11):
        tension = (low + high) / 2
        try:
            holds = solver.execute({"tension": tension, **inputs})["stretch"][0] < 20
        except Exception:
            holds = False
        low, high = (tension, high) if holds else (low, tension)
    return (low + high) / 2


def compute_exact(folder):
    solver = Command(
        "ccx -i collapse",
        {
            "stretch": {
                "file": "collapse.dat",
                "pattern": r"^ +\d+ +(\S+)",
                "match": "last",
            }
        },
        ["collapse.inp", "mesh.inp"],
        parameters={"mesh_size": 15, "offset": 0, "strength": STRENGTH},
        directory=folder,
    )
    total = 0
    rule = list(zip(*np.polynomial.legendre.leggauss(3)))
    for (a, first), (b, second) in product(rule, rule):
        limit = find_limit(solver, radius=12 + a / 2, thickness=6 + 0.3 * b)
        total += first * second / 4 * LOG_RATIO.sf(np.log(limit / STRENGTH))
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument(
        "--exact", type=float, help="the brute force's value, if it is known"
    )
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        shutil.copytree(FOLDER, folder, dirs_exist_ok=True)
        exact = options.exact or compute_exact(folder)
        print(f"brute force: {exact:.3g}", flush=True)
        for seed in range(options.seeds):
            path = Path(folder, f"seed_{seed}.toml")
            path.write_text(f"seed = {seed}\n{(FOLDER / 'collapse.toml').read_text()}")
            subprocess.run(["gemseo-mlmc", "run", path], capture_output=True)
            result = load_statistics(path.with_suffix(".db"))
            found = result.estimate("probability", thresh={"stretch": 20})["stretch"]
            ratios = (
                np.ravel([found.value, *found.compute_confidence_interval()]) / exact
            )
            print("seed {}: {:.2f} of it, from {:.2f} to {:.2f}".format(seed, *ratios))


if __name__ == "__main__":
    main()
