"""The global random generators of a worker process, which a noisy model may draw from.

A fork copies its parent's, and a new process starts OpenTURNS' from zero and may import a
script that sets the others: either way, the workers would repeat one another's noise.
"""

from __future__ import annotations

import pickle
import random
from hashlib import sha256
from itertools import count

import numpy as np
import openturns as ot

_WORKERS = count()


def create_worker_seed() -> int:
    """Return a new seed, which follows from NumPy's global state and leaves it as it is."""
    state = np.random.get_state(legacy=False), next(_WORKERS)  # noqa: NPY002
    return int.from_bytes(sha256(pickle.dumps(state)).digest()[:16], "little")


def seed_process(seed: int | None = None, step: int = 0) -> None:
    """Seed the global generators of Python, NumPy and OpenTURNS.

    Args:
        seed: The seed of the worker; by default, one from the system.
        step: What tells apart the times that a worker is seeded.
    """
    words = np.random.SeedSequence(seed, spawn_key=(step,)).generate_state(6)
    np.random.seed(words[:4])  # noqa: NPY002
    random.seed(int(words[4]))
    ot.RandomGenerator.SetSeed(int(words[5]))
