"""Our own plain MLMC on the judge's hierarchies; it takes the judge's options.

``--keep mlmc`` rewrites the figures that ``judge.py --against mlmc`` shows.
"""

from harness import np  # noqa: F401

from judge import STATISTICS, main, run_study


def run_mlmc(case, statistics):
    """Return the judge's row of a study by MLMC."""
    return run_study(case, statistics, algo_name="MLMC")


if __name__ == "__main__":
    main(run_mlmc, __doc__, kind="rough", statistics=STATISTICS[:2])
