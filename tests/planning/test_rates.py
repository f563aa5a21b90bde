"""The order of convergence that three meshes show."""

import numpy as np
import pytest

from gemseo_mlmc.planning._rates import observe_order


@pytest.mark.parametrize("sizes", [(4, 2, 1), (3, 2, 1), (4.4, 4, 1), (4.4, 1.1, 1)])
def test_the_order_of_a_power_law_is_found(sizes):
    orders = np.array([0.5, 1, 2, 4])
    first, second = np.diff(np.array(sizes) ** orders[:, None]).T
    assert observe_order(sizes, first / second) == pytest.approx(orders, rel=1e-3)


def test_steps_that_grow_show_no_order():
    assert not observe_order((4, 2, 1), np.array([-1, -0.5, 0, 0.5, 1])).any()


def test_the_order_of_meshes_that_oscillate():
    """The first is in Table 1 of Celik et al. (2008), and the second is exact."""
    ratio = (6.0909 - 5.9624) / (5.9624 - 6.0042)
    assert observe_order((4.286, 2, 1), ratio) == pytest.approx(1.51, abs=0.01)
    first, last = np.diff([9, -2.25, 1])
    assert observe_order((3, 1.5, 1), first / last) == pytest.approx(2, abs=1e-3)
