"""Mixtures of normal laws, against SciPy's densities."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, multivariate_t

from gemseo_mlmc.inputs._mixture import NormalMixture

MIXTURE = NormalMixture(
    np.array([0.3, 0.7]),
    np.array([[0.0, 1], [2, -1]]),
    np.array([[[1, 0.5], [0.5, 2]], [[0.2, 0], [0, 3]]]),
)


@pytest.mark.parametrize("dof", [5, np.inf])
def test_the_density_is_right_up_to_a_constant(dof):
    points = MIXTURE.draw(20, dof, np.random.default_rng(0))
    laws = [
        multivariate_t(*pair, dof) if dof < np.inf else multivariate_normal(*pair)
        for pair in zip(MIXTURE.means, MIXTURE.covariances)
    ]
    exact = np.log(MIXTURE.weights @ [law.pdf(points) for law in laws])
    assert np.ptp(MIXTURE.compute_log_pdf(points, dof) - exact) < 1e-12
