"""What is particular to a Dask cluster: its size changes, and its workers come and go."""

from __future__ import annotations

import math
from typing import Any

_LEAST_DEMAND = 32
"""An adaptive cluster is given tasks for at least this many threads, so that it grows."""

_MAX_DEPTH = 64
_SHORT_TASK = 0.01
"""A task of fewer seconds is mostly Dask's overhead, which more workers do not cut."""


def find_client(executor: Any) -> Any:
    """Return the Dask client that an executor is or comes from, if any."""
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "nthreads") else None


def list_threads(executor: Any) -> list[int]:
    """Return the number of threads of each worker that an executor may use."""
    threads = find_client(executor).nthreads()
    allowed = getattr(executor, "_kwargs", {}).get("workers") or ()
    allowed = [allowed] if isinstance(allowed, str) else allowed
    return [threads[key] for key in allowed if key in threads] or list(threads.values())


def count_tasks(executor: Any, duration: float) -> int:
    """Return how many tasks to keep submitted.

    An adaptive cluster asks for the workers that would clear the submitted tasks within
    its target duration, so it must be given more than it can run.

    Args:
        executor: A client, or its executor.
        duration: The seconds that a task takes, or 0 for one task a thread.
    """
    threads = list_threads(executor)
    present = max(sum(threads), 1)
    cluster = find_client(executor).cluster
    target = 5.0
    if not hasattr(cluster, "_adaptive"):
        # A cluster that is managed elsewhere may be adaptive.
        wanted = 2 * present
    elif getattr(cluster._adaptive, "periodic_callback", None) is None:
        return present
    else:
        from dask.utils import parse_timedelta

        target = parse_timedelta(cluster._adaptive.target_duration)
        most = cluster._adaptive.maximum * max(threads, default=1)
        wanted = min(most, max(4 * present, _LEAST_DEMAND))
    depth = math.ceil(target / duration) if duration > _SHORT_TASK else 1
    return max(int(wanted) * min(depth, _MAX_DEPTH), present)
