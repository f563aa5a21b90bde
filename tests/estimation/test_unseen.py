"""Intervals where a sample can miss what matters."""

from functools import partial

import numpy as np
import pytest
from support import (
    SAMPLED,
    assert_near,
    create_space,
    few_runs,
    missed_target,
    one_value,
    peaked_step,
    run,
    sample,
    thin_tail,
)

from gemseo_mlmc import Level, MultilevelWarning
from gemseo_mlmc.estimation._chain import ChainRule
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import (
    Column,
    Group,
    Moments,
    level_key,
    surrogate_key,
)
from gemseo_mlmc.estimation._integrands import Identity
from gemseo_mlmc.estimation._weights import ContrastRule
from gemseo_mlmc.estimation.intervals._unseen import find_jump


def test_jump_that_the_fine_levels_missed_widens_the_interval():
    def step(h, x):
        return (x[:, 0] > 0.5 + h) + (1.5 + h) * x[:, 1]

    levels = [Level(partial(step, 0.01), 0.001), Level(partial(step, 0), 1)]
    for algo_name, budget in (("MLMC", 100), ("Auto", SAMPLED)):
        for seed in range(5):
            result = sample(levels, algo_name=algo_name, budget=budget, seed=seed)
            assert_near(result.estimate("mean")["y"], 1.25, 0.04)


def create_hidden_regime():
    """The levels differ by a ramp in 3% of the space, which 30 points miss 40% of the time."""

    def cheap(x):
        return x[:, 0] + 1e-3 * x[:, 0] ** 2

    def fine(x):
        return x[:, 0] + 20 * np.maximum(x[:, 1] - 0.97, 0)

    return [Level(cheap, 0.01), Level(fine, 1)], 0.5 + 10 * 0.03**2


@pytest.mark.parametrize("algo_name", ["MLMC", "MFMC", "MLBLUE"])
def test_small_regime_is_found_as_the_budget_grows(algo_name):
    levels, mean = create_hidden_regime()
    for seed in range(8):
        result = run(levels, algo_name=algo_name, budget=5000, seed=seed)
        assert_near(result.estimate("mean")["y"], mean, 0.003)


@pytest.mark.parametrize("algo_name", ["MLMC", "MFMC", "MLBLUE", "Auto"])
def test_pilot_grows_with_an_extended_study(algo_name, tmp_path):
    """The step looks exact, so nothing else would send runs to the reference."""
    levels = [
        Level(lambda x: np.sin(1e4 * x[:, 0]) + 1e-6 * x[:, 1], 0.1),
        Level(lambda x: np.sin(1e4 * x[:, 0]), 1),
    ]
    study = partial(sample, levels, algo_name=algo_name)
    least = 3 * (2000 / 1.1) ** 0.5 / 1.25
    # At 100, Auto would choose its points, and have no pilot to grow.
    first, share = (210, 0.7) if algo_name == "Auto" else (100, 0.5)
    assert study(budget=first, store=tmp_path / "a.db").n_evaluations[1] < share * least
    assert study(budget=2000, store=tmp_path / "a.db").n_evaluations[1] >= least
    if algo_name != "Auto":
        assert study(budget=2000, n_initial_samples=16).n_evaluations[1] < least / 2


def test_pilot_grows_on_the_way_to_a_target():
    levels = [
        Level(lambda x: x[:, 0] + 1e-6 * x[:, 1], 0.1),
        Level(lambda x: x[:, 0], 1),
    ]
    result = run(levels, algo_name="MLMC", rmse=0.002)
    assert result.n_evaluations[1] >= 2 * (result.cost / 1.2) ** 0.5 > 60


@pytest.mark.parametrize(
    "settings",
    [
        {"algo_name": "MLMC-MLCV"},
        {"algo_name": "MLMC", "batch_size": 4000},
    ],
)
def test_target_is_not_met_by_missing_a_regime(settings):
    levels, mean = create_hidden_regime()
    n_covered = 0
    for seed in range(12):
        result = run(levels, rmse=7e-4, seed=seed, **settings)
        n_covered += abs(result.compute_mean()["y"][0] - mean) < 3e-3
    assert n_covered >= 10


@peaked_step
def test_an_emulator_does_not_meet_a_target_by_missing_a_regime():
    levels, mean = create_hidden_regime()
    result = run(levels, rmse=7e-4)
    assert result.n_evaluations[1] >= 100
    # The regime is worth 0.009.
    assert result.compute_mean()["y"] == pytest.approx(mean, abs=3 * 7e-4)


@pytest.mark.parametrize("statistic", ["mean", "variance"])
def test_exact_fit_says_what_it_rests_on(statistic):
    levels = [Level(lambda x: x[:, 0] - x[:, 1] ** 2, 1)]
    with pytest.warns(MultilevelWarning, match=r"all 128 runs.*2\.3% of the space"):
        result = run(levels, algo_name="CV", rmse=0.01, statistic=statistic)
    assert result.compute_mean()["y"] == pytest.approx(1 / 6)


@few_runs
def test_extension_goes_on_when_the_pilot_grows_for_free(tmp_path):
    """The runs that timed the model are the pilot's next points."""
    for budget in (3, 19):
        result = run(
            [lambda x: x[:, 0]], algo_name="MC", budget=budget, store=tmp_path / "a.db"
        )
        assert result.cost == budget


@pytest.mark.parametrize("algo_name", ["Auto", "MLMC-MLCV"])
@peaked_step
def test_nearly_perfect_surrogate_keeps_its_coverage(algo_name):
    """Its error lies in tails that no run has seen."""
    levels = [
        Level(lambda x, k=k: np.exp(k * x[:, 0]), c) for k, c in ((0.6, 0.1), (0.5, 1))
    ]
    space, n_covered = create_space("a", "OTNormalDistribution"), 0
    budget = SAMPLED if algo_name == "Auto" else 200
    for seed in range(20):
        result = sample(levels, space, algo_name=algo_name, budget=budget, seed=seed)
        lower, upper = result.estimate("mean")["y"].compute_confidence_interval()
        n_covered += lower[0] < np.exp(0.125) < upper[0] < lower[0] + 0.05
    assert n_covered >= 18


def count_covered(functions, name, exact, arguments=None, **settings):
    levels, count = [Level(f, c) for f, c in zip(functions, (0.05, 1))], 0
    for seed in range(20):
        result = sample(
            levels,
            seed=seed,
            statistic=name,
            statistic_arguments=arguments or {},
            **settings,
        )
        lower, upper = result.estimate(name, **arguments or {})[
            "y"
        ].compute_confidence_interval()
        count += lower[0] <= exact <= upper[0]
    return count


@pytest.mark.parametrize(
    ("algo_name", "budget", "rmse"), [("MLMC", 300, 0.002), ("Auto", SAMPLED, None)]
)
@missed_target
@one_value
@peaked_step
def test_rare_events(algo_name, budget, rmse):
    settings = {"algo_name": algo_name, "budget": budget}
    ramps = [lambda x, t=t: np.maximum(x[:, 0] - t, 0) for t in (0.97, 0.95)]
    assert count_covered(ramps, "mean", 0.00125, **settings) >= 17
    flags = [lambda x, t=t: x[:, 0] > t for t in (0.985, 0.98)]
    assert count_covered(flags, "mean", 0.02, rmse=rmse, **settings) >= 17


@pytest.mark.parametrize("algo_name", ["MLMC", "Auto"])
def test_discrete_outputs(algo_name):
    stairs = [
        lambda x: np.floor(4 * x[:, 0] + 0.02),
        lambda x: np.floor(4 * x[:, 0] + 0.1 * x[:, 1]),
    ]
    settings = {
        "algo_name": algo_name,
        "budget": SAMPLED if algo_name == "Auto" else 100,
    }
    assert count_covered(stairs, "variance", 3.5 + 0.2 - 1.55**2, **settings) >= 17
    event = {"thresh": {"y": 2}}
    if algo_name == "Auto":
        # It starts a probability with an emulator, which is too slow for twenty seeds.
        levels = [Level(stairs[0], 0.05), Level(stairs[1], 1)]
        result = sample(
            levels, statistic="probability", statistic_arguments=event, **settings
        )
        assert_near(result.estimate("probability", **event)["y"], 0.5125, 0.02)
    else:
        assert count_covered(stairs, "probability", 0.5125, event, **settings) >= 17


@one_value
@thin_tail
def test_misleading_cheap_level():
    far = [lambda x: 5 - 3 * x[:, 0] + 0.1 * x[:, 1], lambda x: x[:, 0]]
    assert (
        count_covered(far, "quantile", 0.9, {"prob": 0.9}, algo_name="MLMC", budget=100)
        >= 17
    )
    other = [lambda x: x[:, 1] > 0.5, lambda x: x[:, 0] > 0.99]
    assert (
        count_covered(
            other,
            "probability",
            0.01,
            {"thresh": {"y": 0.5}},
            algo_name="MLBLUE",
            budget=100,
        )
        >= 17
    )


def test_constant_output_is_not_taken_for_granted():
    with pytest.warns(MultilevelWarning, match="took one value"):
        assert (
            run([Level(lambda x: 0 * x[:, 0], 1)], algo_name="MC", rmse=0.1).cost >= 300
        )


@pytest.mark.parametrize("pooled", [False, True])
def test_slope_is_not_extrapolated_from_a_single_small_event(pooled):
    cheap = np.maximum(np.random.default_rng(0).normal(size=(400, 1)), 0)
    cheap[:8] = 0
    cheap[3] = 0.002
    columns = {level_key(0): Column(cheap[:8]), level_key(1): Column(25 * cheap[:8])}
    fine = Group(cheap[:8], columns, np.arange(8), "fine")
    coarse = Group(cheap, {level_key(0): Column(cheap)}, np.arange(400), "coarse")
    contrast = [(0, level_key(0), 1.0), (1, level_key(0), -1.0)]
    rule = (
        ContrastRule([(1, level_key(1), 1.0)], [contrast], True)
        if pooled
        else ChainRule()
    )
    value = Estimator([coarse, fine], 1, rule).apply(Identity(np.array([0]))).value
    assert 0 < value < 1.1 * cheap.mean()


def test_wild_surrogate_does_not_spoil_the_estimate():
    runs = np.random.default_rng(0).normal(size=(400, 1))
    group = Group(
        runs,
        {level_key(0): Column(runs), surrogate_key(0): Column(runs)},
        np.arange(400),
        "only",
    )
    rule = ContrastRule([(0, level_key(0), 1.0)], [[(0, surrogate_key(0), 1.0)]])
    estimator = Estimator(
        [group], 0, rule, {surrogate_key(0): Moments(np.array([[3.0]]))}
    )
    estimate = estimator.apply(Identity(np.array([0])))
    assert estimate.value == pytest.approx(runs.mean())
    assert estimate.assess().variance > runs.var() / 400


@pytest.mark.parametrize(("budget", "share"), [(100, "3%"), (300, "1%"), (400, "")])
def test_diagnostics_say_what_the_reference_can_have_missed(budget, share):
    text = " ".join(str(run(algo_name="MC", budget=budget).diagnose()).split())
    sentence = (
        f"rest on {budget} points of the reference: they can miss a behaviour that "
        f"it alone has, if that occurs in under {share} of cases."
    )
    assert sentence in text if share else "can miss" not in text


def test_an_input_of_two_values_makes_no_jump_beyond_the_range_of_the_output():
    for seed in range(20):
        inputs = np.random.default_rng(seed).random((32, 2))
        inputs[:, 1] = inputs[:, 1].round()
        values = 0.1 * np.exp(inputs[:, 0] * (1 + inputs[:, 1])) + inputs[:, 1]
        assert find_jump(inputs, values[None]) <= np.ptp(values)
