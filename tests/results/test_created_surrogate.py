"""The discipline that ``create_surrogate`` gives, as GEMSEO uses any other."""

import numpy as np
import pytest
from support import create_space, run

from gemseo_mlmc import Level

POINT = {"wing:a": np.array([0.2]), "tail:a": np.array([0.6]), "b": np.array([0.5])}
SLOPES = {"wing:a": 0.4, "tail:a": -3.0, "b": 1.0}


@pytest.fixture(scope="module")
def result():
    def model(x):
        return {"wing:y": x[:, 0] ** 2 - 3 * x[:, 1] + x[:, 2], "z": 2 * x[:, 2]}

    return run([Level(model, 1)], create_space(list(POINT)), budget=30)


@pytest.mark.parametrize("mode", ["auto", "complex_step", "finite_differences"])
@pytest.mark.parametrize("prefix", ["", "plane:"])
def test_values_and_slopes_with_namespaces(result, mode, prefix):
    surrogate = result.create_surrogate()
    if prefix:
        surrogate.add_namespace_to_input("b", "plane")
        surrogate.add_namespace_to_output("z", "plane")
    surrogate.linearization_mode = mode
    names = {name: prefix * (name == "b") + name for name in POINT}
    point = {names[name]: value for name, value in POINT.items()}
    outputs = surrogate.execute(point)
    assert outputs["wing:y"] == pytest.approx([-1.26], abs=1e-3)
    assert outputs[f"{prefix}z"] == pytest.approx([1.0], abs=1e-3)
    jacobian = surrogate.linearize(point, compute_all_jacobians=True)
    slopes = {name: jacobian["wing:y"][names[name]].item() for name in POINT}
    assert slopes == pytest.approx(SLOPES, abs=0.01)
    assert jacobian[f"{prefix}z"][f"{prefix}b"].item() == pytest.approx(2, abs=0.01)


def test_the_standard_deviation_has_the_size_of_the_error():
    def model(x):
        return np.sin(4 * x[:, 0]) * np.exp(x[:, 1])

    result = run([Level(model, 1)], create_space(["a", "b"]), budget=14)
    surrogate = result.create_surrogate(with_std=True)

    def predict(points):
        outputs = [surrogate.execute({"a": x[:1], "b": x[1:]}) for x in points]
        return np.array([[one["y"][0], one["y_std"][0]] for one in outputs]).T

    points = np.random.default_rng(0).random((50, 2))
    values, deviations = predict(points)
    assert 0.1 < np.sqrt(np.mean(((values - model(points)) / deviations) ** 2)) < 2
    seen = predict(result.dataset.to_numpy()[:, :2])[1]
    assert np.median(seen) < np.median(deviations) / 3
