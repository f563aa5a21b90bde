"""What a constraint that is in doubt is said to need."""

import numpy as np
import pytest

from gemseo_mlmc.design._verdicts import _advise
from gemseo_mlmc.estimation.intervals._bounds import Estimate


@pytest.mark.parametrize(
    ("shares", "advice"),
    [
        ({}, "A budget of about 41 would"),
        # The runs' variance must go from 0.84 to 0.09, as the square of their cost.
        ({"mesh": 0.16}, "A budget of about 62 would"),
        ({"mesh": 0.5, ("inputs", "x"): 0.1}, "it needs a finer mesh"),
        ({"mesh": 0.1, ("inputs", "x"): 0.9}, "it needs more tests"),
    ],
)
def test_runs_are_advised_only_for_their_own_error(shares, advice):
    estimate = Estimate(np.ones(1), np.ones(1), np.zeros(1), (), shares)
    assert advice in _advise(estimate, 0.5, 20)
