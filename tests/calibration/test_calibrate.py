"""Whole calibrations, mostly of models whose posterior is normal and known."""

import pickle
from threading import Event

import numpy as np
import pytest
from gemseo import create_discipline
from numpy.testing import assert_allclose
from scipy import stats

from gemseo_mlmc import (
    Categorical,
    Curve,
    Level,
    MultilevelWarning,
    calibrate,
    create_uncertain_space,
    estimate_statistics,
    load_statistics,
)
from gemseo_mlmc.inputs._space import InputSpace

TIMES = np.linspace(0, 1, 21)
NOISE = np.random.default_rng(0).standard_normal(21)


def create_space(*names):
    return create_uncertain_space(dict.fromkeys(names, stats.norm()))


def check(sample, matrix, values, covariance):
    """Compare with the posterior of a linear model, under the standard normal prior.

    The sampler's standard errors are 2% of a deviation.
    """
    gain = np.linalg.solve(covariance + matrix @ matrix.T, matrix).T
    deviations = np.sqrt(1 - np.diag(gain @ matrix))
    assert_allclose((sample.mean() - gain @ values) / deviations, 0, atol=0.15)
    assert_allclose(sample.std(), deviations, rtol=0.15)


def line(x):
    return x[:, :1] + x[:, 1:2] * TIMES


def calibrate_line(values, **settings):
    return calibrate(
        [line], create_space("a", "b"), {"y": values}, budget=7, **settings
    )


def rig(x):
    """The curve tells a and b + c, and d matters to the stress alone."""
    a, b, c, d = x.T[..., None]
    return {"v": a + (b + c) * TIMES, "stress": (a + b + c + 0.1 * d)[:, 0]}


def coarse_rig(x):
    return {name: 1.1 * values + 0.3 for name, values in rig(x).items()}


LEVELS = [Level(coarse_rig, 0.1), Level(rig, 1)]
OWN_TIMES = np.array([0.03, 0.03, 0.4, 0.77, 0.99])
MEASURED = 0.5 + OWN_TIMES + 0.05 * NOISE[:5]
MATRIX = np.column_stack([1 + 0 * OWN_TIMES, OWN_TIMES, OWN_TIMES, 0 * OWN_TIMES])


@pytest.fixture(scope="module")
def fit():
    return calibrate(
        LEVELS,
        create_space("a", "b", "c", "<d>"),
        {"v": Curve(OWN_TIMES, MEASURED)},
        noise={"v": 0.05},
        axes={"v": {"time": TIMES}},
        units={"a": "mV"},
        budget=12,
    )


def test_the_posterior_is_that_of_the_reference(fit):
    assert len(fit.samples) >= 4000
    assert 11 <= fit.cost == pytest.approx(fit.n_evaluations @ [0.1, 1])
    assert fit.cost <= 12
    check(fit.samples, MATRIX, MEASURED, 0.05**2 * np.eye(5))
    assert not fit.warnings


def test_inputs_that_are_not_informed_are_named(fit):
    assert (fit.uninformed_inputs, fit.confounded_inputs) == (["<d>"], ["b", "c"])
    text = " ".join(repr(pickle.loads(pickle.dumps(fit))).split())
    assert "nothing of <d>" in text
    assert "b and c only in combination" in text
    assert "More runs would change the posterior little" in text


def test_another_study_takes_the_posterior_with_its_ridge_and_its_runs(fit):
    stress = rig(fit.samples.to_numpy())["stress"]
    study = estimate_statistics(
        LEVELS, fit.uncertain_space, budget=4, runs=fit, axes={"v": TIMES}
    )
    assert (study.n_reused == fit.n_evaluations).all()
    for result in (study, fit.statistics):
        found = result.compute_mean(), result.compute_standard_deviation()
        assert_allclose(
            [one["stress"][0] for one in found],
            [stress.mean(), stress.std()],
            atol=0.1 * stress.std(),
        )


def test_the_report_has_its_pictures_and_keeps_names_as_text(fit, tmp_path):
    page = fit.write_report(tmp_path / "fit.html").read_text("utf-8")
    assert page.count("<img") == 3
    assert "a (mV)" in page
    assert "&lt;d&gt;" in page
    assert "<d>" not in page


def test_two_modes_and_a_category_reach_the_uncertain_space(tmp_path):
    space = create_uncertain_space(
        {"x": stats.uniform(-2, 4), "grade": Categorical(["soft", "hard"]), "g": 9.81}
    )
    fit = calibrate(
        [lambda x: np.column_stack([x[:, 0] ** 2, x[:, 1]])],
        space,
        {"y": [1.0, 0.6]},
        noise=[0.1, 0.3],
        budget=9,
    )
    chance = 1 / (1 + np.exp(-(0.6**2 - 0.4**2) / (2 * 0.3**2)))
    unit = np.random.default_rng(0).random((4000, 3))
    x, grade, g = InputSpace(fit.uncertain_space).from_unit(unit).values.T
    assert (g == 9.81).all()
    for own, is_hard in ((x, grade), (fit.samples.x, fit.samples.grade == "hard")):
        assert_allclose([(own > 0).mean(), is_hard.mean()], [0.5, chance], atol=0.06)
        assert abs(own).std() == pytest.approx(0.05, rel=0.2)
    assert "hard 7" in fit.write_report(tmp_path / "fit.html").read_text("utf-8")


def test_the_noise_is_inferred():
    values = 0.5 + TIMES + 0.03 * NOISE
    fit = calibrate_line(values)
    noise = np.sqrt(np.polyfit(TIMES, values, 1, full=True)[1][0] / 19)
    assert fit.noise["y"].median() == pytest.approx(noise, rel=0.1)
    # Student's law, of 19 degrees of freedom.
    matrix = np.column_stack([1 + 0 * TIMES, TIMES])
    check(fit.samples, matrix, values, 19 / 17 * noise**2 * np.eye(21))


@pytest.mark.parametrize(
    ("values", "noise", "message"),
    [
        (np.sin(3 * TIMES), 0.03, "misses them by more than their noise"),
        (np.sin(3 * TIMES), None, 'the shape of "y"'),
        (4.5 + 0 * TIMES, 0.1, "that the prior allows"),
        (np.where(TIMES == 0, 1, np.nan), None, "too few to tell their noise"),
    ],
)
def test_measurements_that_nothing_explains_get_a_warning(values, noise, message):
    with pytest.warns(MultilevelWarning, match=message):
        fit = calibrate_line(values, noise=noise, discrepancy=False)
    assert message in fit.warnings[0]


def test_a_discrepancy_widens_the_posterior_to_the_truth():
    values = 0.5 + TIMES + 0.3 * np.sin(5 * TIMES) + 0.01 * NOISE
    fit = calibrate_line(values, noise=0.01, discrepancy=True)
    low, high = np.quantile(fit.samples, [0.025, 0.975], axis=0)
    assert ((low < [0.5, 1]) & (high > [0.5, 1]) & (high - low < 2)).all()
    assert "The discrepancy of y" in repr(fit)


def test_tests_under_several_conditions_are_used_together(tmp_path):
    path, loads = tmp_path / "tests.csv", np.array([1.0, 2, 2, 3])
    values = 0.3 + 0.5 * loads + 0.1 * NOISE[:4]
    path.write_text("load,y\n" + "\n".join(f"{x},{y}" for x, y in zip(loads, values)))
    laws = {"a": stats.norm(), "load": stats.uniform(0, 4), "b": stats.norm()}
    fit = calibrate(
        [create_discipline("AnalyticDiscipline", expressions={"y": "a + b * load"})],
        create_uncertain_space(laws),
        {"y": path},
        noise=0.1,
        conditions=["load"],
        budget=16,
    )
    check(
        fit.samples, np.column_stack([1 + 0 * loads, loads]), values, 0.01 * np.eye(4)
    )
    assert InputSpace(fit.uncertain_space).marginals[1].get_moments()[0] == 2
    assert "3 tests" in fit.write_report(tmp_path / "fit.html").read_text("utf-8")


def test_the_error_of_the_mesh_is_removed_and_counted():
    levels = [
        Level(lambda x, h=h: x[:, 0] + h**2, 1 / h, mesh_size=h) for h in (1.0, 0.5)
    ]
    fit = calibrate(
        levels, create_space("a"), {"y": 1.0}, 0.01, budget=12, convergence_order=2
    )
    # The reference alone would give 0.75.
    assert abs(fit.samples.a.median() - 1) < 0.03 < fit.samples.a.std() < 0.4
    assert fit.error_budget["mesh"] > 0.8
    assert fit.error_budget["runs"] < 0.05
    assert "A finer level" in repr(fit).replace("\n", " ")


def test_few_runs_give_a_wider_posterior_and_say_so():
    def model(x):
        return np.sin(2 * x[:, 0]) / 3 + x[:, 0]

    def measure(noise):
        seen = {"y": model(np.ones((1, 1)))}
        levels, space = [Level(model, 1)], create_space("a")
        return calibrate(levels, space, seen, noise, budget=4, n_initial_samples=4)

    with pytest.warns(MultilevelWarning, match="have not found the inputs"):
        fit = measure(1e-4)
    low, high = fit.samples.a.quantile([0.05, 0.95])
    assert 0.5 < low < 1 < high
    assert fit.error_budget["runs"] > 0.5
    assert "More runs would sharpen" in repr(measure(0.1)).replace("\n", " ")


def test_a_store_resumes_and_serves_new_measurements(tmp_path):
    points, may_go_on = [], Event()

    def model(x):
        if len(points) >= 3 and not may_go_on.is_set():
            raise KeyboardInterrupt
        points.extend(x)
        return 2 * x[:, 0]

    def run(value, budget=7, **settings):
        levels = [Level(model, 1)]
        return calibrate(
            levels, create_space("a"), {"y": value}, 0.1, budget=budget, **settings
        )

    store = tmp_path / "fit.db"
    with pytest.raises(KeyboardInterrupt, match="the same call resumes"):
        run(1.0, store=store)
    may_go_on.set()
    resumed = run(1.0, store=store)
    assert len(points) == resumed.cost == 7
    assert resumed.samples.equals(run(1.0, store=store).samples)
    assert not load_statistics(store)._record.reported
    other = run(-1.0, 1, store=store)
    assert len(points) == 8
    check(other.samples, np.array([[2.0]]), [-1], 0.01)
    assert resumed.samples.equals(run(1.0).samples)


def test_failed_runs_are_skipped_by_workers():
    def model(x):
        return np.where(x[:, 0] < 0, np.nan, x[:, 0])

    with pytest.warns(MultilevelWarning, match="Some runs failed"):
        fit = calibrate(
            [Level(model, 1)],
            create_uncertain_space({"a": stats.norm(0.5)}),
            {"y": 1.5},
            0.1,
            budget=10,
            n_initial_samples=7,
            on_failure="skip",
            n_processes=2,
        )
    check(fit.samples - 0.5, np.eye(1), [1], 0.01)


def test_measurements_of_the_wrong_size_stop_the_study_at_once():
    sizes = []

    def model(x):
        sizes.append(len(x))
        return line(x)

    with pytest.raises(ValueError, match="21 component"):
        calibrate([Level(model, 1)], create_space("a", "b"), {"y": [1, 2]}, budget=100)
    assert sum(sizes) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": None}, "Give a budget"),
        ({"rmse": 1}, 'drop "rmse"'),
        ({"observations": {"z": 1}}, 'measured output "z" is unknown'),
        ({"conditions": {"c": 1}}, "scalar of the uncertain space"),
        ({"conditions": {"b": 50}}, "far outside"),
        ({"conditions": {"a": 0, "b": 0}}, "none is left"),
        ({"discrepancy": -1}, "must be positive"),
    ],
)
def test_a_slip_is_named_before_any_run(settings, message):
    model = create_discipline("AnalyticDiscipline", expressions={"y": "a + b"})
    arguments = {"observations": {"y": 1}, "budget": 5, **settings}
    with pytest.raises(ValueError, match=message):
        calibrate([model], create_space("a", "b"), **arguments)
    assert "y" not in model.get_output_data()
