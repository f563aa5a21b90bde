"""Disciplines have caches, a status, namespaces, types, and solvers that may not converge."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gemseo import create_discipline, create_mda
from gemseo.core.discipline import Discipline
from gemseo_api import (
    GAUSS_SEIDEL_INSIDE,
    ArrayBasedFunctionDiscipline,
    MDOChain,
    MDOParallelChain,
    RetryDiscipline,
    list_entries,
)
from support import Formula, assert_near, create_space, run

from gemseo_mlmc import (
    Level,
    ModelFailureError,
    MultilevelDiscipline,
    MultilevelWarning,
)
from gemseo_mlmc._gemseo import (
    ExecutionStatus,
    FilteringDiscipline,
    HDF5Cache,
    MDOWarmStartedChain,
    RemappingDiscipline,
    get_local_data,
    has_jacobian,
)
from gemseo_mlmc.execution._hierarchy import Hierarchy

SPACE = create_space("u")
ONE = {"x": np.ones(1)}

# Small budgets keep these tests quick, and the error bars are not their subject.
pytestmark = pytest.mark.filterwarnings("ignore:The runs are too few")


def analytic(**expressions):
    return create_discipline("AnalyticDiscipline", expressions)


def sample(model, cost=1, space=SPACE, **settings):
    level = model if isinstance(model, Level) else Level(model, cost)
    return run([level], space, "y", **{"algo_name": "MC", "budget": 40, **settings})


def assert_runs(result, function):
    """Check each run against the exact function of its input."""
    runs = result.dataset
    inputs, outputs = runs.input_dataset.to_numpy(), runs.output_dataset.to_numpy()
    assert len(inputs) > 10
    assert outputs == pytest.approx(function(inputs), abs=1e-4)


class Typed(Discipline):
    """A function of keywords, with any Python objects among them."""

    default_grammar_type = Discipline.GrammarType.SIMPLE

    def __init__(self, function, **defaults):
        super().__init__()
        self.function = function
        self.io.input_grammar.update_from_data(defaults)
        self.io.input_grammar.defaults = defaults
        self.io.output_grammar.update_from_names(["y"])

    def _run(self, input_data):
        return {"y": np.array(self.function(**input_data), float, ndmin=1)}


def square():
    return Formula(lambda x, u: {"y": (x * u) ** 2}, {"x": 1, "u": 1})


def chain():
    return MDOChain([analytic(a="x*u"), analytic(y="a**2")])


def cached(model, tolerance=0.0, part=None):
    owner = model if part is None else model.disciplines[part]
    owner.set_cache("MemoryFullCache", tolerance, is_memory_shared=False)
    return model


def namespaced():
    first, second = analytic(a="x*u"), analytic(y="a**2")
    first.add_namespace_to_output("a", "n")
    second.add_namespace_to_input("a", "n")
    return MDOChain([first, second])


def coupled(name="MDAGaussSeidel", **settings):
    """The fixed point is y = (x u)^2."""
    parts = [analytic(y="(x*u)**2/2 + z"), analytic(z="y/2")]
    return create_mda(
        name, parts, **{"tolerance": 1e-9, "max_mda_iter": 90, **settings}
    )


@pytest.mark.parametrize(
    ("create", "is_analytic"),
    [
        (lambda: cached(chain()), True),
        (lambda: cached(chain(), 1e-3, part=0), True),
        (lambda: MDOChain([cached(chain())]), True),
        (lambda: cached(coupled("MDANewtonRaphson"), 1e-3), True),
        (lambda: cached(square(), 1e-6), False),
        (lambda: MDOChain([cached(square(), 1e-6)]), False),
        (lambda: FilteringDiscipline(square()), False),
        (lambda: FilteringDiscipline(chain()), False),
        (lambda: RemappingDiscipline(analytic(s="(x*u)**2"), {}, {"y": "s"}), False),
        (lambda: RetryDiscipline(chain()), False),
        (lambda: MDOWarmStartedChain([chain()], ["a"]), False),
        (lambda: FilteringDiscipline(coupled(warm_start=True)), False),
        (namespaced, False),
        (
            lambda: ArrayBasedFunctionDiscipline(
                lambda v: v.prod(keepdims=True) ** 2, {"x": 1, "u": 1}, {"y": 1}
            ),
            False,
        ),
    ],
)
def test_gradients(create, is_analytic):
    model = create()
    assert has_jacobian(model) == is_analytic
    robust = MultilevelDiscipline([Level(model, 1)], SPACE, "x", "y", budget=8)
    slope = robust.linearize(ONE, compute_all_jacobians=True)["y_mean"]["x"].item()
    # Each run is quadratic in x, and so is their mean.
    assert slope == pytest.approx(2 * get_local_data(robust)["y_mean"].item(), rel=1e-4)
    assert slope > 0.3


@pytest.mark.parametrize("mode", ["auto", "complex_step", "finite_differences"])
def test_statistics_with_namespaces_in_each_mode(mode):
    robust = MultilevelDiscipline([Level(chain(), 1)], SPACE, "x", "y", budget=16)
    robust.add_namespace_to_input("x", "n")
    robust.add_namespace_to_output("y_mean", "n")
    robust.linearization_mode = mode
    design = {"n:x": np.ones(1)}
    mean = robust.execute(design)["n:y_mean"].item()
    jacobian = robust.linearize(design, compute_all_jacobians=True)
    assert jacobian["n:y_mean"]["n:x"].item() == pytest.approx(2 * mean, rel=1e-4)


def test_a_level_that_uses_the_complex_step():
    model = square()
    model.linearization_mode = "complex_step"
    model.default_input_data["x"] = np.ones(1, complex)
    assert_runs(sample(model), np.square)


def diverging(name="MDAGaussSeidel", **settings):
    """The fixed point is y = 1 / (1 + 2 u), which the iteration misses for u > 1/2."""
    parts = [analytic(y="1-z"), analytic(z="2*u*y")]
    return create_mda(name, parts, **{"max_mda_iter": 40, **settings})


@pytest.mark.parametrize(
    "create",
    [
        diverging,
        lambda: diverging("MDAJacobi", max_mda_iter=2),
        lambda: diverging("MDAChain", max_mda_iter=2),
        lambda: cached(diverging()),
        lambda: cached(MDOChain([diverging(), analytic(w="y")])),
        lambda: cached(FilteringDiscipline(diverging(), output_names=["y"])),
        lambda: RetryDiscipline(diverging()),
        lambda: MDOParallelChain([diverging(), analytic(w="u")], use_threading=True),
        lambda: cached(
            MDOChain(
                [
                    diverging(),
                    create_mda("MDAGaussSeidel", [analytic(p="y"), analytic(q="p")]),
                ]
            )
        ),
        lambda: diverging("MDAQuasiNewton", method="linearmixing", max_mda_iter=2),
    ],
)
def test_an_mda_that_did_not_converge_is_a_failed_run(create):
    model = create()
    # The second study finds the runs of the first in the caches.
    for _ in range(2):
        with pytest.raises(
            ModelFailureError, match=r"not converge: its residual is \d"
        ):
            sample(model, n_retries=1)


@pytest.mark.parametrize("warm_start", [False, True])
def test_the_runs_that_are_kept_have_converged(warm_start):
    with pytest.warns(MultilevelWarning, match="fail"):
        result = sample(diverging(warm_start=warm_start), on_failure="skip")
    assert result.n_failures[0] > 10
    runs = result.dataset.dropna().to_numpy()
    assert len(runs) > 8
    assert runs[:, 1] == pytest.approx(1 / (1 + 2 * runs[:, 0]), abs=1e-4)


@pytest.mark.parametrize(
    "create",
    [
        lambda: diverging("MDAQuasiNewton"),
        lambda: diverging("MDAQuasiNewton", method="broyden1"),
        lambda: diverging("MDANewtonRaphson"),
        lambda: create_mda(
            "MDASequential",
            (first := diverging(max_mda_iter=2)).disciplines,
            mda_sequence=[first, create_mda("MDANewtonRaphson", first.disciplines)],
        ),
    ],
)
def test_an_mda_that_converged_is_no_failure(create):
    assert_runs(sample(create(), budget=15), lambda u: 1 / (1 + 2 * u))


def test_an_mda_cut_short_on_purpose_is_a_function_of_its_inputs():
    mda = diverging(max_mda_iter=1, warm_start=True)
    assert_runs(sample(Level(mda, 1, accept_unconverged=True)), lambda u: 1 - 2 * u)


@pytest.mark.parametrize("name", ["MDAGaussSeidel", "MDAChain"])
def test_a_warm_start_is_kept_when_costs_are_measured(name):
    counts = []
    for warm_start in (False, True):
        first = Formula(lambda u, z: {"y": 100 + u - z / 2}, {"u": 0, "z": 0})
        parts = [first, analytic(z="y/2")]
        inner = GAUSS_SEIDEL_INSIDE if name == "MDAChain" else {}
        mda = create_mda(name, parts, warm_start=warm_start, max_mda_iter=60, **inner)
        assert_runs(sample(mda, None, budget=15), lambda u: (100 + u) / 1.25)
        counts.append(first.count)
    assert counts[1] < counts[0]


def test_an_mda_that_finds_its_own_defaults(tmp_path):
    def create():
        first = Formula(lambda u, z: {"y": u - 0.2 * z}, {"u": 1, "z": 1})
        del first.default_input_data["z"]
        parts = [first, analytic(z="0.5*y")]
        return create_mda("MDAChain", parts, initialize_defaults=True)

    used = create()
    for mda, budget in ((used, 12), (used, 14), (create(), 16)):
        result = sample(mda, budget=budget, store=tmp_path / "s.db")
    assert_runs(result, lambda u: u / 1.1)


def test_a_failed_status_does_not_outlast_its_run(monkeypatch):
    def fragile(u):
        if u > 0.8:
            raise ArithmeticError
        return {"y": u}

    monkeypatch.setattr(ExecutionStatus, "is_enabled", True)
    model = MDOChain([MDOChain([Formula(fragile, {"u": 0})])])
    with pytest.warns(MultilevelWarning, match="fail"):
        result = sample(model, budget=100, on_failure="skip")
    assert_near(result.estimate("mean")["y"], 0.4, 0.03)
    assert model.execute()["y"] == 0


def test_a_retry_is_not_answered_by_the_cache():
    model = Formula(lambda u: {"y": u if model.count != 5 else u * np.nan}, {"u": 0})
    result = sample(cached(model), n_retries=1, budget=None, rmse=0.05)
    assert result.n_failures.tolist() == [1]
    assert model.count == result.cost


class Listed(Typed):
    default_grammar_type = Discipline.GrammarType.JSON


@pytest.mark.parametrize(
    "create",
    [
        lambda: Typed(lambda n: len(range(n)), n=3),
        lambda: Listed(lambda n: len(range(n)), n=3),
        lambda: MDOChain([Typed(lambda n: len(range(n)), n=3)]),
        lambda: Typed(lambda n: np.arange(99)[n], n=np.array([3])),
        lambda: Listed(lambda n: np.arange(99)[n], n=np.array([3])),
        lambda: Level(Typed(lambda n: np.arange(99)[n], n=np.array([3])), 1, True),
    ],
)
def test_integer_inputs(create):
    space = create_space(
        "n",
        "OTDistribution",
        interfaced_distribution="Poisson",
        parameters=(3,),
    )
    result = sample(create(), space=space, budget=100)
    assert_runs(result, lambda n: n)
    assert_near(result.estimate("mean")["y"], 3, 0.25)


def test_a_real_number_is_not_rounded_for_an_integer_default():
    assert_runs(sample(Typed(lambda u: u, u=np.array([3]))), lambda u: u)


@pytest.mark.parametrize("way", ["serial", "threads", "processes", "timed", "batches"])
def test_a_file_cache_is_kept_whole(way, tmp_path):
    path = str(tmp_path / "cache.h5")
    part = Formula(lambda u: {"y": 2 * u}, {"u": 0})
    part.set_cache("HDF5Cache", hdf_file_path=path)
    part.execute({"u": np.array([7.0])})
    cache = part.cache
    level = Level(MDOChain([part]), None if way == "timed" else 1, way == "batches")
    with ThreadPoolExecutor(3) as executor:
        settings = {"threads": {"executor": executor}, "processes": {"n_processes": 2}}
        assert_runs(sample(level, budget=12, **settings.get(way, {})), lambda u: 2 * u)
    assert part.cache is cache
    entries = list_entries(HDF5Cache(hdf_file_path=path, hdf_node_path="formula"))
    assert len(entries) == (13 if way in ("serial", "threads") else 1)
    assert all(outputs["y"] == 2 * inputs["u"] for inputs, outputs in entries)


def test_threads_keep_the_entries_of_a_memory_cache_apart():
    model = cached(Formula(lambda u: {"y": 2 * u}, {"u": 0}))
    with ThreadPoolExecutor(3) as executor:
        sample(model, executor=executor)
    entries = list_entries(model.cache)
    assert len(entries) == 40
    assert all(outputs["y"] == 2 * inputs["u"] for inputs, outputs in entries)


def test_a_file_cache_does_not_unmask_a_value(tmp_path):
    class Masked(Typed):
        def _run(self, input_data):
            return {"y": np.ma.masked_greater(input_data["u"], 0.8)}

    model = Masked(None, u=np.ones(1))
    model.set_cache("HDF5Cache", hdf_file_path=str(tmp_path / "cache.h5"))
    for _ in range(2):
        with pytest.raises(ModelFailureError, match="NaN"):
            sample(model)


def test_the_tolerance_of_a_cache_is_neither_used_nor_changed():
    mda = cached(coupled("MDANewtonRaphson"), 0.3, part=0)
    robust = MultilevelDiscipline([Level(mda, 1)], SPACE, "x", "y", budget=12)
    robust.linearize(ONE, compute_all_jacobians=True)
    assert_runs(robust.statistics, np.square)
    assert mda.disciplines[0].cache.tolerance == 0.3


def test_a_new_plan_leaves_the_cache_and_does_not_read_it():
    robust = cached(MultilevelDiscipline([Level(square(), 1)], SPACE, "x", budget=16))
    for x in (1.0, 2.0):
        robust.execute({"x": np.array([x])})
    robust.replan()
    robust.execute(ONE)
    assert (len(robust.cache), robust.cost) == (2, 48)
    for x in (3.0, 4.0, 3.0):
        robust.execute({"x": np.array([x])})
    assert (len(robust.cache), robust.cost) == (4, 80)


@dataclass
class Mesh:
    size: int


class Options:
    def __init__(self, size):
        self.size = size


def describe(option):
    return Hierarchy([Typed(None, u=np.ones(1), option=option)], {"u": 1})


@pytest.mark.parametrize(
    "create",
    [
        lambda n: Path(f"{n}.msh"),
        lambda n: f"mesh {n}",
        lambda n: {"solver": {"steps": [1, n]}},
        lambda n: [[1], [2, n]],
        lambda n: {"a", "b", n},
        lambda n: np.insert(np.zeros(5000), 2500, n),
        lambda n: pd.DataFrame({"a": [1, n]}),
        lambda n: np.sin if n == 8 else np.cos,
        Mesh,
        Options,
    ],
)
def test_another_default_is_noticed_and_named(create):
    stored = describe(create(8)).describe()
    assert not describe(create(8)).find_difference(stored)
    assert describe(create(64)).find_difference(stored) == (
        'the level "Typed" had another default for its input "option"'
    )


def test_a_store_notices_a_default_that_a_wrapper_hides(tmp_path):
    def create(x):
        model = square()
        model.default_input_data["x"] = np.array([x])
        return FilteringDiscipline(model, ["u"])

    sample(create(1.0), store=tmp_path / "s.db")
    assert_runs(sample(create(2.0), store=tmp_path / "s.db"), lambda u: 4 * u**2)


def test_levels_as_release_0_2_0_described_them():
    stored = [
        {"name": "Typed", "cost": None, "class": "Typed", "defaults": "3226ba66eb93"}
    ]
    assert not describe(np.array([8.0])).find_difference(stored)
    assert '"option"' in describe(np.array([64.0])).find_difference(stored)
