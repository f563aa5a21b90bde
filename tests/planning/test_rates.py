"""The order of convergence that three meshes show."""

import numpy as np
import pytest

from gemseo_mlmc.planning._rates import observe_order


@pytest.mark.parametrize("sizes", [(4, 2, 1), (3, 2, 1), (4.4, 4, 1), (4.4, 1.1, 1)])
def test_the_order_of_a_power_law_is_found(sizes):
    orders = np.array([0.5, 1, 2, 4])
    first, second = np.diff(np.array(sizes) ** orders[:, None]).T
    assert observe_order(sizes, first / second) == pytest.approx(orders, rel=1e-3)


def test_steps_that_grow_or_change_sign_show_no_order():
    assert not observe_order((4, 2, 1), np.array([-2, 0, 0.5, 1])).any()
