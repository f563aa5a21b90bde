"""What a worker needs of its own: a copy of the model, and seeds for its random generators."""

from __future__ import annotations

import pickle
import random
from copy import deepcopy
from hashlib import sha256
from io import BytesIO
from itertools import count
from typing import Any

import cloudpickle
import numpy as np
import openturns as ot

from gemseo_mlmc._gemseo import reduce_for_worker
from gemseo_mlmc.execution._models import LevelModel


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        return reduce_for_worker(obj) or super().reducer_override(obj)


def dump_model(model: LevelModel) -> bytes:
    """Return a model as bytes that another process can load."""
    buffer = BytesIO()
    try:
        _Pickler(buffer).dump(model)
    except Exception as error:
        msg = f"A level cannot be sent to a worker: {error!r}. Run it in serial."
        raise ValueError(msg) from error
    return buffer.getvalue()


def load_model(payload: bytes | LevelModel) -> LevelModel:
    """Return a model that shares no discipline with another worker's."""
    if isinstance(payload, bytes):
        return cloudpickle.loads(payload)
    if not payload.is_discipline:
        return payload
    try:
        # Threads share the full caches, so that each entry has one writer.
        return deepcopy(payload, {id(cache): cache for cache in payload.full_caches})
    except (RuntimeError, TypeError):
        return cloudpickle.loads(dump_model(payload))


_WORKERS = count()


def create_worker_seed() -> int:
    """Return a new seed, derived from NumPy's global state without advancing it."""
    state = np.random.get_state(legacy=False), next(_WORKERS)  # noqa: NPY002
    return int.from_bytes(sha256(pickle.dumps(state)).digest()[:16], "little")


def seed_process(seed: int | None = None, step: int = 0) -> None:
    """Seed the global generators of Python, NumPy and OpenTURNS, which a noisy model may use.

    A fork copies the generators of its parent, and a new process starts that of OpenTURNS
    from zero. Without this call, the workers would repeat one another's noise.

    Args:
        seed: The seed of the worker; by default, one from the system.
        step: A number that differs each time that one worker is seeded.
    """
    words = np.random.SeedSequence(seed, spawn_key=(step,)).generate_state(6)
    np.random.seed(words[:4])  # noqa: NPY002
    random.seed(int(words[4]))
    ot.RandomGenerator.SetSeed(int(words[5]))
