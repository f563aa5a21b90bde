import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from support import create_space, run

from gemseo_mlmc import Level, post

SPACE = create_space("abc", "OTNormalDistribution")
SLOPES = np.array([0.8, -0.6, 0.0])


def four_branches(x):
    """Waarts (2000): each branch is at a distance of 3, along a diagonal."""
    total, gap = np.abs(x[:, 0] + x[:, 1]), np.abs(x[:, 0] - x[:, 1])
    return np.minimum(3 + 0.1 * gap**2 - total / np.sqrt(2), 6 / np.sqrt(2) - gap)


def stack(values):
    return np.hstack(list(values.values()))


@pytest.fixture(scope="module")
def plane():
    arguments = {"statistic": "quantile", "statistic_arguments": {"prob": 0.999}}
    return run([Level(lambda x: x @ SLOPES, 1)], SPACE, budget=20, **arguments)


def test_four_branches():
    result = run(
        [Level(four_branches, 1)],
        create_space(law="OTNormalDistribution"),
        budget=100,
        statistic="probability",
        statistic_arguments={"thresh": {"y": 0}, "greater": False},
    )
    regions = result.find_failure_regions()
    points = np.array([stack(region.inputs) for region in regions])
    assert sorted(np.sign(points).tolist()) == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    # The two straight branches hold ndtr(-3) each, of 4.46e-3 in all.
    straight = ndtr(-3) / 4.46e-3
    shares = np.where(points.prod(1) < 0, straight, 0.5 - straight)
    assert [region.share for region in regions] == pytest.approx(shares, abs=0.03)
    assert np.abs(points) == pytest.approx(3 / 2**0.5, abs=0.25)
    assert [region.distance for region in regions] == pytest.approx([3] * 4, abs=0.05)
    assert "4 separate regions" in str(result)


def test_the_tail_of_a_quantile(plane):
    (region,) = plane.find_failure_regions()
    assert (region.output, region.share) == ("y", pytest.approx(1))
    assert stack(region.inputs) == pytest.approx(ndtri(0.999) * SLOPES, abs=0.03)
    assert stack(region.importance) == pytest.approx(SLOPES**2, abs=0.01)


def test_other_limits(plane):
    (region,) = plane.find_failure_regions({"y": -2}, greater=False)
    assert stack(region.inputs) == pytest.approx(-2 * SLOPES, abs=0.03)
    (region,) = plane.find_failure_regions({"y": -2})
    assert region.distance == 0
    assert stack(region.importance) == pytest.approx(SLOPES**2, abs=0.01)
    assert plane.find_failure_regions({"y": 1000}) == []


def test_the_plot_shows_the_exact_tail(plane):
    figure = post.plot_tail(plane, save=False)
    left, right = figure.axes
    assert (left.get_xlabel(), left.get_ylabel()) == ("a", "b")
    thresholds, chances = right.lines[0].get_data()
    assert chances.min() < 2e-4 < 0.05 < chances.max()
    assert chances == pytest.approx(ndtr(-thresholds), rel=0.15)
    plt.close(figure)


def test_a_limit_is_needed(plane):
    with pytest.raises(ValueError, match="not tuned for a tail"):
        run(algo_name="MC", budget=100).find_failure_regions()
    with pytest.raises(ValueError, match="give it too"):
        plane.find_failure_regions(greater=False)
