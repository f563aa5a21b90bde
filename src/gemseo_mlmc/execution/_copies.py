"""Copies of models, for other threads and processes."""

from __future__ import annotations

from copy import deepcopy
from io import BytesIO
from typing import Any

import cloudpickle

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
