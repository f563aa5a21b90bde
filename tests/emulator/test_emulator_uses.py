"""The emulator as a discipline, and its Gaussian process as a regressor."""

import pickle

import numpy as np
import pytest
from support import create_space, run

from gemseo_mlmc import (
    KrigingRegressor_Settings,
    Level,
    estimate_from_data,
    load_statistics,
)
from gemseo_mlmc._datasets import create_dataset
from gemseo_mlmc._gemseo import (
    INPUT_GROUP,
    OUTPUT_GROUP,
    RegressorFactory,
    add_random_variable,
)


def model(x, h=0.0):
    a, u, v = x.T
    return {"y": np.sin(2 * a) + u * v + h * a, "z": np.column_stack([u**2, 5 + v + h])}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    space, store = create_space("a"), tmp_path_factory.mktemp("study") / "s.db"
    add_random_variable(space, "v", "OTUniformDistribution", 2)
    levels = [Level(lambda x: model(x, 0.3), 0.2), Level(model, 1)]
    return run(levels, space, budget=35, store=store), store


@pytest.mark.parametrize("point", [(0.3, 0.6, 0.8), (0.0, 1.0, 0.5)])
def test_surrogate_and_its_jacobian(study, point):
    (a, u, v), surrogate = point, study[0].create_surrogate()
    inputs = {"a": np.array([a]), "v": np.array([u, v])}
    outputs = surrogate.execute(inputs)
    for name, exact in model(np.array([point])).items():
        assert outputs[name] == pytest.approx(exact.ravel(), abs=2e-3)
    jacobian = surrogate.linearize(inputs, compute_all_jacobians=True)
    for output, name, exact in (
        ("y", "a", [[2 * np.cos(2 * a)]]),
        ("y", "v", [[v, u]]),
        ("z", "a", [[0], [0]]),
        ("z", "v", [[2 * u, 0], [0, 1]]),
    ):
        assert jacobian[output][name] == pytest.approx(np.array(exact), abs=0.03)


def test_surrogate_survives_a_pickle_and_a_store(study):
    result, store = study
    expected = result.create_surrogate().execute()["y"]
    assert expected == pytest.approx(np.sin(1) + 0.25, abs=1e-3)
    for surrogate in (
        pickle.loads(pickle.dumps(result.create_surrogate())),
        pickle.loads(pickle.dumps(result)).create_surrogate(),
        load_statistics(store).create_surrogate(),
    ):
        assert surrogate.execute()["y"] == pytest.approx(expected, rel=1e-12)


def test_surrogate_with_namespaces(study):
    surrogate = study[0].create_surrogate()
    surrogate.add_namespace_to_input("a", "in")
    surrogate.add_namespace_to_output("y", "out")
    inputs = {"in:a": np.array([0.25])}
    assert surrogate.execute(inputs)["out:y"] == pytest.approx(0.7294, abs=1e-3)
    jacobian = surrogate.linearize(inputs, compute_all_jacobians=True)
    assert jacobian["out:y"]["in:a"] == pytest.approx(2 * np.cos(0.5), abs=0.01)


def test_surrogate_refuses_bad_input(study):
    for value in ([0.5], [0.5, np.nan]):
        with pytest.raises(ValueError, match='"v" must be finite and of size 2'):
            study[0].create_surrogate().execute({"v": np.array(value)})
    runs = run(algo_name="MC", budget=100).dataset
    with pytest.raises(ValueError, match="Give uncertain_space"):
        estimate_from_data([runs], ["a", "b"], "y").create_surrogate()


def train(inputs, outputs, **settings):
    data = create_dataset(
        {
            INPUT_GROUP: (inputs, {"a": 1, "b": inputs.shape[1] - 1}),
            OUTPUT_GROUP: (outputs, {"y": outputs.shape[1]}),
        }
    )
    regressor = RegressorFactory().create(
        "KrigingRegressor", data, KrigingRegressor_Settings(**settings)
    )
    regressor.learn()
    return regressor


def test_kriging_predicts_and_knows_its_error():
    rng = np.random.default_rng(0)
    unit = rng.random((1050, 2))
    # Inputs of any scale, and one that never varies.
    inputs = np.column_stack([1e6 + 1e3 * unit[:, 0], 1e-6 * unit[:, 1], [0.1] * 1050])
    smooth = np.sin(5 * unit[:, 0]) * np.exp(unit[:, 1])
    outputs = np.column_stack(
        [smooth, smooth + 0.1 * rng.normal(size=1050), 0 * smooth]
    )
    regressor = train(inputs[:50], outputs[:50])
    errors = regressor.predict(inputs[50:]) - outputs[50:]
    deviations = regressor.predict_std(inputs[50:])
    assert (np.sqrt((errors**2).mean(0)) <= [0.01, 0.2, 0]).all()
    assert ((np.abs(errors) <= 1.96 * deviations).mean(0) > 0.85).all()
    assert (np.median(deviations, axis=0) <= [0.01, 0.2, 1e-9]).all()
    assert regressor.q2[0] > 0.999 > regressor.q2[1] > 0.95
    named = {"b": inputs[50, 1:], "a": inputs[50, :1]}
    assert regressor.predict_std(named) == pytest.approx(deviations[:1], rel=1e-2)


def test_kriging_takes_a_long_tail_through_its_score():
    space = create_space("b")
    add_random_variable(
        space, "a", "OTLogNormalDistribution", sigma=2.0, mu=0.0, set_log=True
    )
    rng = np.random.default_rng(0)
    inputs = np.column_stack([np.exp(2 * rng.normal(size=230)), rng.random(230)])
    outputs = np.sin(np.log(inputs[:, :1]) / 2) + inputs[:, 1:]
    plain, informed = (
        np.abs(r.predict(inputs[30:]) - outputs[30:]).mean()
        for r in (
            train(inputs[:30], outputs[:30], probability_space=s) for s in (None, space)
        )
    )
    assert informed < min(0.01, plain / 5)


def test_kriging_refuses_bad_input():
    inputs = np.random.default_rng(0).random((5, 2))
    with pytest.raises(ValueError, match="3 runs or more, all finite; got 2"):
        train(inputs[:2], inputs[:2])
    with pytest.raises(ValueError, match="got 5, of which 4 are finite"):
        train(inputs, np.array([[1], [2], [np.nan], [3], [4]]))
    with pytest.raises(ValueError, match="must be among the random variables"):
        train(inputs, inputs, probability_space=create_space("ac"))
