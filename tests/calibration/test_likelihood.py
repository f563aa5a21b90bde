"""The summed-up likelihood, against the normal law of all the measurements."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from gemseo_mlmc.calibration._likelihood import Likelihood, _expand_discrepancy
from gemseo_mlmc.calibration._observations import Measurements
from gemseo_mlmc.calibration._scores import Scores


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([None, 0.7, np.nan]))
def test_it_is_the_normal_density_up_to_a_constant(seed, has_noise, discrepancy):
    generator, tests = np.random.default_rng(seed), np.array([[1.0], [3.0]])
    places, rows = np.repeat([0.0, 1, 2, 2, 5], 2), np.arange(10) % 2
    units = generator.uniform(0.5, 2, 10) if has_noise else np.full(10, 1.3)
    values, centre = generator.normal(size=(2, 10))
    one = Measurements(
        "y", values, rows, places, places, units if has_noise else None, True
    )
    axes = np.linalg.qr(generator.normal(size=(10, 2)))[0]
    likelihood = Likelihood(
        Scores([one], units, centre, axes, np.zeros(10)),
        tests,
        {} if discrepancy is None else {"y": discrepancy},
    )
    means, deviations = generator.normal(size=(3, 4)), generator.random((3, 4))
    normals = generator.uniform(-0.5, 0.5, (3, len(likelihood.unknowns)))
    columns, slopes = (
        _expand_discrepancy(one, tests),
        units[:, None] * likelihood.loadings,
    )
    assert_allclose((columns**2).sum(1), 1)

    def compute_exact(row, deviations):
        drawn = {u.kind: u(z) for u, z in zip(likelihood.unknowns, normals[row])}
        covariance = np.diag(np.broadcast_to(drawn.get("noise", units), 10) ** 2)
        covariance += (
            drawn.get("discrepancy", discrepancy or 0) ** 2 * columns @ columns.T
        )
        covariance += (slopes * deviations**2) @ slopes.T
        return multivariate_normal(likelihood.predict(means[row]), covariance).logpdf(
            values
        )

    found = likelihood.integrate(means, deviations, normals)[0]
    gaps = found - [compute_exact(row, deviations[row]) for row in range(3)]
    drawn = likelihood.evaluate(means - deviations, deviations[:, None], normals)[0]
    gaps = np.append(gaps, drawn - [compute_exact(row, 0) for row in range(3)])
    assert np.ptp(gaps) < 1e-6
