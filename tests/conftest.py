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


def pytest_collection_finish():
    # The collector would walk through GEMSEO's 3,000 modules again and again.
    gc.freeze()


@pytest.fixture
def heat():
    from gemseo_mlmc.problems import create_heat_problem

    return create_heat_problem()


@pytest.fixture
def ishigami():
    from gemseo_mlmc.problems import create_ishigami_problem

    return create_ishigami_problem()
