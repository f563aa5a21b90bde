import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gemseo_mlmc import MultilevelWarning, create_uncertain_space, estimate_from_data
from gemseo_mlmc.emulator._aliasing import find_aliases
from gemseo_mlmc.emulator._coordinates import Coordinates
from gemseo_mlmc.inputs._space import InputSpace

SPACE = create_uncertain_space(dict.fromkeys("abc", stats.uniform(1, 2)))


def test_the_hidden_terms_vanish_at_the_runs_and_random_runs_hide_none():
    coordinates = Coordinates(InputSpace(SPACE))
    grid = np.array(list(itertools.product([1, 2, 3], [1, 2, 3], [1.0, 3.0])))
    points = 1 + 2 * np.random.default_rng(0).random((18, 3))
    aliases = find_aliases(coordinates, grid)
    assert aliases.draw(coordinates.locate(grid), 0) == pytest.approx(0, abs=1e-8)
    assert aliases.draw(coordinates.locate(points), 0).std() > 0.2
    assert find_aliases(coordinates, points) is None


def test_inputs_varied_one_at_a_time_leave_their_interactions_open():
    rows = [np.where(np.arange(3) == i, v, 2) for i in range(3) for v in (1, 1.5, 2, 3)]
    runs = pd.DataFrame(rows, columns=list("abc"))
    runs["y"] = runs.prod(axis=1)
    with pytest.warns(MultilevelWarning, match="cannot show every curvature"):
        result = estimate_from_data(runs, list("abc"), "y", uncertain_space=SPACE)
    lower, upper = result.estimate("variance")["y"].compute_confidence_interval()
    assert lower < (13 / 3) ** 3 - 64 < upper < 50
