import os
import signal

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

from gemseo_mlmc.algos.auto._algorithm import Auto
from gemseo_mlmc.algos.auto._chain import ChainSampler
from gemseo_mlmc.emulator import _reader
from gemseo_mlmc.problems import create_heat_problem, create_ishigami_problem

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("seeded")
# A shell makes the jobs that it starts in the background ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)


# Few tests need the last digits, which take a second of free points for each statistic.
ALL_DIGITS = {"_MAX_WORK": _reader._MAX_WORK, "N_POINTS": _reader.N_POINTS}
_reader._MAX_WORK, _reader.N_POINTS = 2**23, 1024


@pytest.fixture
def all_digits(monkeypatch):
    for name, value in ALL_DIGITS.items():
        monkeypatch.setattr(_reader, name, value)


@pytest.fixture
def sample_only(monkeypatch):
    """Have Auto sample from its first run when its budget is large, and fit no emulator."""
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
    return create_heat_problem()


@pytest.fixture
def ishigami():
    return create_ishigami_problem()
