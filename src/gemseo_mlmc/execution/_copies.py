"""Copies of models, for other threads and processes."""

from __future__ import annotations

from copy import deepcopy
from io import BytesIO
from typing import Any

import cloudpickle
from gemseo.utils.base_name_generator import BaseNameGenerator

from gemseo_mlmc.execution._models import Model

_PREFIX = "_BaseNameGenerator__"


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if not isinstance(obj, BaseNameGenerator):
            return super().reducer_override(obj)
        # GEMSEO numbers run directories under a lock that cannot travel, and copies that
        # counted on their own would write in one another's directories.
        state = obj.__getstate__()
        if state.pop(f"{_PREFIX}lock", None) is not None:
            state[f"{_PREFIX}naming_method"] = BaseNameGenerator.Naming.UUID
        return object.__new__, (type(obj),), state


def dump_model(model: Model) -> bytes:
    """Return a model as bytes that another process can load."""
    buffer = BytesIO()
    try:
        _Pickler(buffer).dump(model)
    except Exception as error:
        msg = f"A level cannot be sent to a worker: {error!r}. Run it in serial."
        raise ValueError(msg) from error
    return buffer.getvalue()


def load_model(payload: bytes | Model) -> Model:
    """Return a model that shares no discipline with another worker's."""
    if isinstance(payload, bytes):
        return cloudpickle.loads(payload)
    if not payload.is_discipline:
        return payload
    try:
        return deepcopy(payload)
    except (RuntimeError, TypeError):
        return cloudpickle.loads(dump_model(payload))
