"""The limit of the meshes on NASA's grid studies of turbulent flows.

The model is a study's value times one input of mean 1 and deviation 0.05, and its levels are the
third to fifth finest meshes. The limit lies between the finest value and its first-order
extrapolation, and an interval holds if it reaches that range. Widths and scores are in last
steps. An open interval holds, and is counted apart: it has no finite score.

The rule is the second-order limit, give or take 1.25 times the larger of the last step over
r - 1 and the step before over r^2.
"""

from harness import np

import argparse
from collections import defaultdict
from functools import partial
from pathlib import Path

from problems import HALVES
from problems.real import read_grid_studies
from scipy.stats import norm
from scoring import PENALTY

from gemseo_mlmc import Level, create_uncertain_space, estimate_statistics

SPACE = create_uncertain_space({"x": norm(1, 0.05)})


def scale(value, x):
    return value * x[:, 0]


def bound_by_study(sizes, values):
    levels = [
        Level(partial(scale, values[k]), (sizes[2] / sizes[k]) ** 2, mesh_size=sizes[k])
        for k in (4, 3, 2)
    ]
    estimate = estimate_statistics(levels, SPACE, budget=8).estimate("mean")["y"]
    return np.ravel(estimate.compute_confidence_interval())


def bound_by_rule(sizes, values):
    ratio = sizes[3] / sizes[2]
    last, before = values[2:4] - values[3:5]
    half = 1.25 * max(abs(last) / (ratio - 1), abs(before) / ratio**2)
    return values[2] + last / (ratio**2 - 1) + np.array([-half, half])


def judge(bound, sizes, values):
    """Return the width of an interval and the distance by which it misses, in last steps."""
    lower, upper = bound(sizes, values)
    beyond = values[0] + (values[0] - values[1]) / (sizes[1] / sizes[0] - 1)
    least, most = sorted([values[0], beyond])
    miss = max(lower - most, least - upper, 0)
    return np.array([upper - lower, miss]) / abs(values[2] - values[3])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where nasa-grid-studies.csv is")
    parser.add_argument("--half", choices=HALVES, default="design")
    parser.add_argument("--studies", type=int, default=16, help="of each flow")
    options = parser.parse_args()
    flows = defaultdict(list)
    for flow, sizes, values in read_grid_studies(options.folder, options.half):
        if values[2] != values[3]:
            flows[flow].append((sizes, values))
    rng = np.random.default_rng(0)
    studies = [
        own[row]
        for own in flows.values()
        for row in rng.permutation(len(own))[: options.studies]
    ]
    ours, rule = (
        np.array([judge(bound, *study) for study in studies])
        for bound in (bound_by_study, bound_by_rule)
    )
    is_open = np.isinf(ours[:, 0])
    print(
        f"{len(studies)} studies of {len(flows)} flows; {is_open.sum()} of ours are open"
    )
    print("          holds  median width  mean score where ours is finite")
    for name, (widths, misses) in {"ours": ours.T, "the rule": rule.T}.items():
        score = np.mean((widths + PENALTY * misses)[~is_open])
        print(
            f"{name:9}{np.mean(misses == 0):6.1%}{np.median(widths):14.2f}{score:12.1f}"
        )


if __name__ == "__main__":
    main()
