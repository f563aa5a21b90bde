"""Only the reference must converge: a cheaper level may be an MDA cut short."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from gemseo import create_mda
from support import Formula, create_space, few_runs, run

from gemseo_mlmc import Level, ModelFailureError, MultilevelWarning

pytestmark = few_runs


def create_level(n_iterations, **options):
    """The couplings solve to y = 8 a / 7; a warm start would carry a run into the next."""
    parts = [
        Formula(lambda a, z: {"y": a + z / 4}, {"a": 0, "z": 0}, "y", "first"),
        Formula(lambda y: {"z": y / 2}, {"y": 0}, "z", "second"),
    ]
    mda = create_mda(
        "MDAGaussSeidel", parts, max_mda_iter=n_iterations, warm_start=True
    )
    return Level(mda, n_iterations, name=f"{n_iterations} sweeps", **options)


def study(levels, budget=12, **settings):
    return run(levels, create_space("a"), "y", "MLMC", budget=budget, **settings)


@pytest.mark.parametrize("workers", ["serial", "processes", "threads"])
def test_a_cheap_level_starts_afresh_and_is_told_of_once(workers):
    declared = study([create_level(2, accept_unconverged=True), create_level(20)])
    executor = ThreadPoolExecutor(2)
    settings = {"processes": {"n_processes": 2}, "threads": {"executor": executor}}
    with executor, pytest.warns(MultilevelWarning) as caught:
        result = study([create_level(2), create_level(20)], **settings.get(workers, {}))
    assert sum('"2 sweeps" stops above' in str(w.message) for w in caught) == 1
    assert not result.n_failures.any()
    ours, theirs = (one.to_dataset().to_numpy()[:20] for one in (result, declared))
    assert ours == pytest.approx(theirs, abs=1e-12)


def test_the_levels_of_an_open_ended_hierarchy_may_all_stop_short():
    with pytest.warns(MultilevelWarning, match="stops above its tolerance"):
        result = study(lambda index: create_level(index + 1), budget=150)
    assert result.compute_mean()["y"] == pytest.approx(4 / 7, abs=0.15)


def test_the_reference_must_converge_and_so_must_a_level_that_says_so():
    for levels in (
        [create_level(1, accept_unconverged=True), create_level(2)],
        [create_level(2, accept_unconverged=False), create_level(20)],
    ):
        with pytest.raises(ModelFailureError, match=r"2 sweeps.*did not converge"):
            study(levels)
