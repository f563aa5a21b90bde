"""Which runs come next."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from support import create_space, run

from gemseo_mlmc import Level
from gemseo_mlmc.acquisition._acquisition import VarianceReduction
from gemseo_mlmc.acquisition._allocation import Waves, allocate
from gemseo_mlmc.acquisition._exploration import plan_probes

SEEDS = st.integers(0, 10**6)


@given(SEEDS)
def test_the_criterion_is_the_fall_in_integrated_variance(seed):
    rng = np.random.default_rng(seed)
    root, weights = rng.normal(size=(6, 6)), rng.random(6)
    covariance, sums = root @ root.T, rng.normal(size=(2, 6))

    def integrate(rows):
        links = covariance[:, rows]
        explained = links @ np.linalg.solve(
            links[rows] + 0.1 * np.eye(len(rows)), links.T
        )
        left = covariance - explained
        return weights @ np.diag(left) + np.vdot(sums @ left, sums)

    criterion = VarianceReduction(covariance.copy(), 0.1, sums, weights)
    criterion.observe(2)
    expected = [integrate([2]) - integrate([2, row]) for row in range(6)]
    assert criterion.compute() == pytest.approx(expected, rel=1e-3)


@given(SEEDS, st.floats(4, 30))
def test_no_nested_allocation_is_much_better(seed, allowance):
    rng, costs = np.random.default_rng(seed), np.array([0.05, 0.25, 1])
    variances, sizes = np.exp(2 * rng.normal(size=3)), np.array([60, 16, 5])
    rates = rng.uniform(1.5, 3, 3)
    counts = allocate(variances, sizes, rates, costs, allowance, allowance)
    assert allowance - 0.05 <= counts @ costs + 1e-9 <= allowance + 1e-6
    assert (np.diff(counts) <= 0).all()
    upper = np.indices((121, 31)).reshape(2, -1).T
    trials = np.column_stack([(allowance - upper @ costs[1:]) // costs[0], upper])
    trials = trials[(np.diff(trials) <= 0).all(1) & (trials[:, 2] >= 0.2 * allowance)]
    best = ((sizes / (sizes + trials)) ** rates @ variances).min()
    assert (sizes / (sizes + counts)) ** rates @ variances <= 1.1 * best


@given(st.integers(1, 3), st.floats(1, 5), SEEDS)
def test_probes_reach_every_half_space_along_an_axis(size, distance, seed):
    generator = np.random.default_rng(seed)
    seen = generator.standard_normal((3, size))
    points = np.vstack([seen, plan_probes(seen, distance, 300, generator)])
    assert min(points.max(0).min(), -points.min(0).max()) >= distance - 0.2


@pytest.mark.parametrize("seed", range(2))
def test_the_reference_is_run_where_a_cheap_run_has_failed(seed):
    """An outage, in 5% of cases, is a step in one input; the cheap level knows little else."""

    def model(wiggle, x):
        return (
            0.3 * x[:, 0]
            + wiggle * np.sin(9 * x[:, 2])
            + 3 * (x[:, 1] > norm.isf(0.05))
        )

    levels = [
        Level(lambda x: model(0.5, x), 0.02, True),
        Level(lambda x: model(0, x), 1, True),
    ]
    limit, space = {"thresh": {"y": 1.5}}, create_space("abc", "OTNormalDistribution")
    result = run(
        levels,
        space,
        budget=20,
        seed=seed,
        statistic="probability",
        statistic_arguments=limit,
    )
    assert result.dataset.output_dataset.to_numpy().max() > 1.5
    assert result.compute_probability(**limit)["y"] == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize(
    ("wanted", "most", "taken", "count"),
    [(9, 20, 0, 8), (13, 20, 0, 16), (13, 15, 0, 8), (7, 20, 2, 6), (3, 20, 0, 3)],
)
def test_the_reference_runs_in_whole_waves(wanted, most, taken, count):
    waves = Waves(n_workers=8, budget=40, price=1)
    assert waves.fill(wanted, most, taken) == count
    assert waves.fill(wanted, most, taken, cost=25) == wanted
