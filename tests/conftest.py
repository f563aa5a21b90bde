"""The package is imported within functions, so that xdist's controller starts at once."""

import gc
import os
import signal

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("seeded")
# A shell makes the jobs that it starts in the background ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

FEW_DIGITS = {"emulator._reader._MAX_WORK": 2**23, "emulator._reader.N_POINTS": 1024}
"""Few tests need the last digits, which take a second of free points for each statistic."""

ROUGH = {
    "emulator._reader._MAX_WORK": 2**21,
    "emulator._inference._MAX_EVALUATIONS": 20,
    "emulator._inference._MAX_DIFFERENCES": 0,
    "emulator._inference._THINNING": 1,
    "emulator._level._N_KERNELS": 2,
    "emulator._level._N_FEATURES": 256,
    "emulator._level._MAX_FITTED": 128,
    "inputs._rare._N_STEPS": 8,
    "acquisition._acquisition.N_CANDIDATES": 256,
}
"""The same emulator with fewer draws and steps, for the tests that are marked rough."""


def pytest_configure(config):
    config.addinivalue_line("markers", "rough: it needs an emulator, but not the best.")


def pytest_collection_finish():
    # The collector would walk through GEMSEO's 3,000 modules again and again.
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Set the emulator's effort; a fixture would come after those of the module."""
    constants = {} if "all_digits" in item.fixturenames else FEW_DIGITS
    if item.get_closest_marker("rough"):
        constants = {**constants, **ROUGH}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in constants.items():
            patch.setattr(f"gemseo_mlmc.{name}", value)
        return (yield)


@pytest.fixture
def all_digits():
    """Read the emulator at as many free points as a user's study does."""


@pytest.fixture
def sample_only(monkeypatch):
    """Have Auto sample from its first run when its budget is large, and fit no emulator."""
    from gemseo_mlmc.algos.auto._algorithm import Auto
    from gemseo_mlmc.algos.auto._chain import ChainSampler

    create = Auto._create_sampler
    monkeypatch.setattr(
        Auto,
        "_create_sampler",
        lambda self, c: (
            ChainSampler(c) if (c.goal.budget or 0) > 200 else create(self, c)
        ),
    )


@pytest.fixture
def heat():
    from gemseo_mlmc.problems import create_heat_problem

    return create_heat_problem()


@pytest.fixture
def ishigami():
    from gemseo_mlmc.problems import create_ishigami_problem

    return create_ishigami_problem()
