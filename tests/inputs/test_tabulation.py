import numpy as np
import openturns as ot
import pytest
from scipy import stats

from gemseo_mlmc import create_uncertain_space
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.inputs._splines import tabulate


@pytest.mark.parametrize(
    "law",
    [
        stats.weibull_min(0.7, scale=1e-9),
        stats.triang(0.2),
        stats.cauchy(),
        ot.Mixture([ot.Uniform(0.0, 1.0), ot.Uniform(5.0, 6.0)], [0.3, 0.7]),
    ],
    ids=["tiny", "kink", "heavy", "gap"],
)
def test_a_table_has_the_quantiles_of_its_law(law):
    space = InputSpace(create_uncertain_space({"x": law}))
    unit = stats.norm.cdf(np.linspace(-6, 6, 1777))[:, None]
    exact, quick = (one.from_unit(unit).values for one in (space, tabulate(space)))
    assert quick == pytest.approx(
        exact, rel=1e-5, abs=1e-5 * stats.iqr(exact[600:1200])
    )
