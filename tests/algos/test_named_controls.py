"""Which surrogate controls which term, with which weights, and what is known of it."""

import numpy as np
import openturns as ot
import pytest
from gemseo_api import PCERegressor_Settings, set_copula
from support import (
    MEAN,
    VARIANCE,
    assert_near,
    assert_same,
    create_levels,
    create_space,
    kink,
    run,
    train,
)

from gemseo_mlmc import Level, MultilevelWarning, Study, load_statistics
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import (
    N_FOLDS,
    Column,
    Group,
    Moments,
    compute_q2,
    level_key,
    surrogate_key,
)
from gemseo_mlmc.estimation._integrands import Identity
from gemseo_mlmc.estimation._weights import ContrastRule
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.regressors._predictors import Trainer, adopt_regressor
from gemseo_mlmc.regressors._reduction import Reduction

# These studies are small, and most have exact surrogates on purpose.
pytestmark = [
    pytest.mark.filterwarnings(
        "ignore:The runs are too few",
        "ignore:The surrogates and the cheaper levels explain",
        "ignore:Two levels differ mostly",
    ),
]

SMALL = {"doe_algo_name": "LHS", "sampling_ratio": 3}
POINTS = np.random.default_rng(0).random((30, 3))


def estimate_with_control(outputs, control, pooled):
    level, surrogate = level_key(0), surrogate_key(0)
    columns = {level: Column(outputs), surrogate: Column(control)}
    group = Group(control, columns, np.arange(len(outputs)), "stream")
    rule = ContrastRule([(0, level, 1.0)], [[(0, surrogate, 1.0)]], pooled)
    moments = {surrogate: Moments(np.zeros((1, outputs.shape[1])))}
    return Estimator([group], 0, rule, moments), Identity(np.arange(outputs.shape[1]))


@pytest.mark.parametrize("pooled", [False, True])
def test_weights_of_a_fold_ignore_its_runs(pooled):
    outputs, control = np.random.default_rng(0).normal(size=(2, 40, 1))
    changed = outputs + (np.arange(40)[:, None] % N_FOLDS == 3) * control
    (before,), (after,) = (
        Estimator.fit(*estimate_with_control(y, control, pooled))
        for y in (outputs, changed)
    )
    is_same = np.isclose(before, after, rtol=1e-9).all((1, 2))
    assert np.flatnonzero(is_same).tolist() == [3]


def test_fitted_weights_leave_no_bias():
    # Each output is a repetition. A slope fitted in the sample would cost 2 / 16.
    control = np.random.default_rng(0).normal(size=(16, 4000))
    estimator, integrand = estimate_with_control(control**2, control, False)
    values = estimator.apply(integrand).value
    error = values.std() / len(values) ** 0.5
    assert error < 0.01
    assert abs(values.mean() - 1) < 4 * error


def create_orthogonal_levels(width=1):
    """Level 0 and each step follow an input of their own: no other surrogate helps them."""
    factors = np.arange(1.0, width + 1)
    return [
        Level(lambda x, k=k: np.outer(x[:, : k + 1].sum(1), factors), cost)
        for k, cost in enumerate((0.1, 0.3, 1))
    ]


def run_orthogonal(algo_name, width=1, **settings):
    levels, space = create_orthogonal_levels(width), create_space("abc")
    return run(levels, space, algo_name=algo_name, budget=100, **SMALL | settings)


@pytest.mark.parametrize(
    ("algo_name", "are_controlled"),
    [
        ("MLMC-CV", [True, True, True]),
        ("MLMC-MLCV", [True, True, True]),
        ("MLMC-CV[0]", [True, False, False]),
        ("MLMC-MLCV[0]", [True, True, False]),
    ],
)
@pytest.mark.parametrize("size", [7, 20])
def test_each_term_has_its_own_control(algo_name, are_controlled, size):
    # Seven points fit one weight alone, which must go to the term's own surrogate.
    settings = {"n_initial_samples": size, "surrogate": "Taylor"}
    levels, space = create_orthogonal_levels(), create_space("abc")
    training = 4 * sum(v.cost for v, used in zip(levels, are_controlled) if used)
    budget = 1.8 * size + training + 0.01
    result = run(levels, space, algo_name=algo_name, budget=budget, **settings)
    error = result._estimator.apply(Identity(np.arange(1))).assess()
    assert (error.group_variances[:, 0] < 1e-18).tolist() == are_controlled


def train_steps(width=1):
    space, factors = create_space("abc"), np.arange(1.0, width + 1)
    return [
        train("LinearRegressor", space, POINTS, np.outer(POINTS[:, k], factors))
        for k in (1, 2)
    ]


@pytest.mark.parametrize("algo_name", ["MLMC-CV", "MLMC-MLCV", "MLBLUE-MLCV", "MLCV"])
def test_given_steps_leave_level_0_alone_to_train(algo_name):
    result = run_orthogonal(
        algo_name, step_surrogates=train_steps(), surrogate_sizes=(20, 9, 9)
    )
    assert result.surrogate_cost == pytest.approx(2)
    assert_near(result.estimate("mean")["y"], 1.5, 1e-3)
    assert_near(result.estimate("variance")["y"], 0.25, 2e-3)


def test_given_steps_of_wide_outputs_and_a_missing_one():
    steps = [train_steps(20)[0], None]
    result = run_orthogonal("MLMC-CV", 20, step_surrogates=steps)
    assert_near(result.estimate("mean")["y"], 1.5 * np.arange(1, 21), 0.01)


def test_given_steps_go_before_the_differences_of_given_levels():
    level = train("LinearRegressor", create_space("abc"), POINTS, POINTS[:, 0])
    result = run_orthogonal("MLMC-CV", surrogate=level, step_surrogates=train_steps())
    assert result.surrogate_cost == 0
    assert result.surrogate_q2["level 2 - level 1"]["y"] == pytest.approx(1)
    assert_near(result.estimate("mean")["y"], 1.5, 1e-3)


def test_steps_that_serve_nothing_are_reported():
    with pytest.warns(MultilevelWarning, match="step_surrogates is not used"):
        run_orthogonal("MLMC-CV[0]", step_surrogates=train_steps())


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"step_surrogates": [None]}, TypeError, "each of the 2 steps"),
        ({"step_surrogates": ["Taylor"] * 2}, TypeError, "a trained regressor or None"),
        ({"surrogate": ["Taylor", 3]}, TypeError, "a list of such kinds"),
        ({"surrogate": []}, TypeError, "a list of such kinds"),
        ({"surrogate": ["Taylor"] * 2}, ValueError, '"Taylor" twice'),
        ({"n_initial_samples": [5, 5]}, ValueError, "each of the 3 levels"),
        ({"n_initial_samples": [5, 5, 1]}, ValueError, "greater than or equal to 2"),
        ({"sampling_ratio": [2, 2]}, ValueError, "each of the 3 levels"),
        ({"sampling_ratio": [2, 2, 1]}, ValueError, "greater than 1"),
        ({"n_initial_samples": [9, 9, 900]}, ValueError, r"\[9, 9, 900\] points"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        run(algo_name="MLMC-CV", budget=100, **settings)


def test_two_kinds_explain_what_neither_does_alone():
    levels = [Level(lambda x: np.abs(x[:, 0] - 0.5) + x[:, 1] ** 2, 1, name="f")]
    square = train("PCERegressor", create_space(), POINTS[:, :2], POINTS[:, 1] ** 2)
    line = train("PCERegressor", create_space(), POINTS[:, :2], POINTS[:, 1] * 1.0)
    kinds = ["PiecewiseTaylor", square, line]
    results = [
        run(levels, algo_name="CV", budget=80, surrogate=surrogate)
        for surrogate in (*kinds[:2], kinds)
    ]
    *alone, together = (result.estimate("mean")["y"] for result in results)
    assert min(estimate.standard_error for estimate in alone) > 1e-3
    assert_near(together, 1 / 4 + 1 / 3, 1e-4)
    names = ["f (PiecewiseTaylor)", "f (given)", "f (given 3)"]
    assert list(results[-1].surrogate_q2) == names


@pytest.mark.parametrize("algo_name", ["MLMC-MLCV", "MLBLUE-MLCV"])
def test_several_kinds_resume_and_load(algo_name, tmp_path):
    kinds = ["SparsePCERegressor", "Taylor", "LinearRegressor"]
    settings = {"algo_name": algo_name, "budget": 120, "surrogate": kinds, **SMALL}
    calls = []

    def reference(x):
        calls.append(len(x))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return kink(0, x)

    levels, store = [*create_levels()[:2], Level(reference, 1)], tmp_path / "s.db"
    with pytest.raises(KeyboardInterrupt):
        run(levels, store=store, **settings)
    result = run(levels, store=store, **settings)
    assert_same(result, run(**settings))
    assert_same(result, load_statistics(store))
    assert_near(result.estimate("mean")["y"], MEAN, 0.02)
    assert_near(result.estimate("variance")["y"], VARIANCE)


def count_rounds(algo_name, n_rounds, **settings):
    """Return the runs of each level after each of the first rounds."""
    levels = create_levels()
    study = Study(
        [v.cost for v in levels], create_space(), algo_name=algo_name, **settings
    )
    counts = []
    for _ in range(n_rounds):
        runs = study.ask()
        x = runs[["a", "b"]].to_numpy()
        runs["y"] = np.choose(runs.level, [v.model(x) for v in levels])
        study.tell(runs)
        counts.append(np.bincount(runs.level, minlength=3))
    return np.cumsum(counts, axis=0)


def test_a_pilot_and_a_ratio_for_each_level():
    settings = {"n_initial_samples": [40, 20, 10], "sampling_ratio": [3, 1.5, 1.1]}
    counts = count_rounds("MLMC", 8, budget=5000, **settings)
    sizes = np.linalg.solve([[1, 1, 0], [0, 1, 1], [0, 0, 1]], counts.T).T
    assert sizes[0].tolist() == [40, 20, 10]
    assert (sizes[1:] / sizes[:-1]).max(0) == pytest.approx([3, 1.5, 1.1])
    assert (sizes[1:] <= sizes[:-1] * settings["sampling_ratio"] + 1e-9).all()


def test_ratios_by_level_spend_the_budget_as_well_as_one():
    one, several = (
        run(algo_name="MLMC", budget=300, sampling_ratio=ratio)
        for ratio in (1.5, (2, 1.5, 1.2))
    )
    assert several.cost == pytest.approx(300, abs=0.1)
    limit = 1.1 * one.estimate("mean")["y"].standard_error
    assert_near(several.estimate("mean")["y"], MEAN, limit)


@pytest.mark.parametrize("algo_name", ["MFMC", "Auto"])
def test_a_pilot_of_all_the_levels_takes_the_largest_values(algo_name):
    settings = {"algo_name": algo_name, "budget": 40}
    assert_same(
        run(n_initial_samples=[8, 16, 4], sampling_ratio=[2, 4, 3], **settings),
        run(n_initial_samples=16, sampling_ratio=4, **settings),
    )


def integrate(function, space):
    """Return the mean and the variance of a function of two inputs, by a fine grid."""
    normal = np.linspace(-7.5, 7.5, 601)
    weights = np.exp(-(normal**2) / 2)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    levels = np.array(ot.Normal().computeCDF(normal[:, None])).ravel()
    axes = [m.compute_quantiles(levels) for m in InputSpace(space).marginals]
    values = function(np.stack(np.meshgrid(*axes), -1).reshape(-1, 2))
    mean = weights @ values
    return mean, weights @ (values - mean) ** 2


def quadratic(x):
    return 1 + x[:, 0] * (x[:, 0] - 3 * x[:, 1]) + 2 * x[:, 1] ** 2


@pytest.mark.parametrize(
    "law", ["OTExponentialDistribution", "SPExponentialDistribution"]
)
@pytest.mark.parametrize(
    ("surrogate", "function", "mean", "variance"),
    [
        ("Taylor", lambda x: x @ [1, 2], 3, 5),
        # The moments of an exponential variable are the factorials.
        ("Taylor2", lambda x: x[:, 0] ** 2 + x.prod(1), 3, 24 + 12 + 4 - 9),
        (
            "PiecewiseTaylor",
            lambda x: np.maximum(x[:, 0] - 1, 0) + x[:, 1],
            1 + 1 / np.e,
            1 + 2 / np.e - np.e**-2,
        ),
    ],
)
def test_exact_moments_of_taylor_polynomials(law, surrogate, function, mean, variance):
    settings = {"algo_name": "CV", "budget": 40, "surrogate": surrogate}
    result = run([Level(function, 1)], create_space(law=law), **settings)
    # Finite differences leave this much of the polynomial unexplained.
    assert result.compute_mean()["y"] == pytest.approx(mean, rel=1e-6)
    assert result.compute_variance()["y"] == pytest.approx(variance, rel=1e-6)


def test_taylor_with_a_copula_knows_its_mean_alone():
    space = create_space(law="OTNormalDistribution")
    set_copula(space, ot.NormalCopula(ot.CorrelationMatrix([[1, 0.6], [0.6, 1]])))
    settings = {"algo_name": "CV", "budget": 40}
    result = run(
        [Level(lambda x: 1 + x.sum(1), 1)], space, surrogate="Taylor", **settings
    )
    assert_near(result.estimate("mean")["y"], 1, 1e-10)
    assert_near(result.estimate("variance")["y"], 3.2, 0.05)
    result = run(
        [Level(lambda x: x.prod(1), 1)], space, surrogate="Taylor2", **settings
    )
    assert_near(result.estimate("mean")["y"], 0.6, 0.05)


@pytest.mark.parametrize("law", ["Uniform", "Normal", "Exponential", "Triangular"])
def test_exact_moments_of_gemseo_pce(law):
    space = create_space(law=f"OT{law}Distribution")
    x = InputSpace(space).from_unit(POINTS[:, :2]).values
    model = train("PCERegressor", space, x, quadratic(x))
    predictor = adopt_regressor(model, InputSpace(space), ["y"])
    moments = predictor.spectrum.get_moments(Reduction())
    found = moments.mean.item(), moments.variance.item()
    assert found == pytest.approx(integrate(quadratic, space), rel=1e-5)


def test_a_pce_of_another_distribution_is_sampled():
    model = train("PCERegressor", create_space(), POINTS[:, :2], quadratic(POINTS))
    space = create_space(maximum=2.0)
    result = run(
        [Level(quadratic, 1)], space, algo_name="CV", budget=40, surrogate=model
    )
    assert_near(result.estimate("mean")["y"], 2, 0.01)


def quintic(x):
    return (2 * x[:, 0] - 1) ** 4 * x[:, 1]


def test_gemseo_pce_finds_its_degree():
    settings = {"algo_name": "CV", "budget": 100, "surrogate": "PCERegressor", **SMALL}
    results = [
        run([Level(quintic, 1)], surrogate_sizes=[50], seed=seed, **settings)
        for seed in range(15)
    ]
    for name, exact in (("mean", 1 / 10), ("variance", 1 / 27 - 1 / 100)):
        estimates = [result.estimate(name)["y"] for result in results]
        assert np.median([abs(one.value - exact) for one in estimates]) <= 1e-12
        assert np.median([one.standard_error for one in estimates]) <= 1e-9


@pytest.mark.parametrize(
    ("settings", "n_terms"),
    [({"degree": 2}, 6), ({"degree": 3}, 10), ({"use_lars": False}, 15)],
)
def test_settings_of_gemseo_pce_are_honoured(settings, n_terms):
    space = InputSpace(create_space())
    points = space.from_unit(POINTS[:, :2])
    trainer = Trainer(PCERegressor_Settings(**settings), space)
    predictor = trainer.train(points, quintic(points.values)[:, None])
    assert len(predictor.regressor.algo.getIndices()) == n_terms


def test_q2_is_that_of_the_surrogate_in_use(heat):
    # Level 2 is not sampled, and its fit owes most of its terms to the level before.
    scores, gaps = [], []
    for seed in range(5):
        result = run(
            heat.levels,
            heat.uncertain_space,
            algo_name="MLCV",
            budget=900,
            surrogate_sizes=(500, 250, 100, 30),
            seed=seed,
            **SMALL,
        )
        (group,) = result._estimator.groups
        truth = heat.levels[2].model.compute(group.inputs)[:, None]
        scores.append(compute_q2(truth, group.columns[surrogate_key(2)].scores))
        gaps.append(abs(result.surrogate_q2["mesh 60"]["y"] - scores[-1]))
    assert np.median(scores) > 0.7
    assert np.median(gaps) <= 0.15
