import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings
from support import exact_fit, few_runs

from gemseo_mlmc.problems import create_heat_problem, create_ishigami_problem

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # The discipline's tests are all small studies of a polynomial.
    for item in items:
        if item.path.name == "test_discipline.py":
            item.add_marker(few_runs)
            item.add_marker(exact_fit)


@pytest.fixture
def heat():
    return create_heat_problem()


@pytest.fixture
def ishigami():
    return create_ishigami_problem()
