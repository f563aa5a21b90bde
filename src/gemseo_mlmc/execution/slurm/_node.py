"""What a job does on its node. No GEMSEO here: a command needs none, and it is slow to load."""

from __future__ import annotations

import json
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from time import perf_counter, sleep
from typing import Any

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc.execution.command._runner import Runner

WORK = "work.pickle"
RESULTS = "results.jsonl"

Line = dict[str, Any]
"""The outcome of a run: its "readings" or "outputs", its "failure", or the study's "error"."""

Work = Callable[[], Iterator[Line]]

_SIGNAL_LAG = 0.3
"""The seconds by which Slurm may signal a solver earlier than the job that started it.

A failure waits that long, so that it is put down to the end of the job if that is its cause.
"""


def serve(path: str) -> None:
    """Make the runs of the job that has this folder."""
    folder = Path(path)
    work = pickle.loads((folder / WORK).read_bytes())
    (folder / WORK).unlink()
    with (folder / RESULTS).open("a", buffering=1) as file:
        try:
            for line in work():
                if "failure" in line:
                    sleep(_SIGNAL_LAG)
                file.write(json.dumps(line, default=lambda x: x.tolist()) + "\n")
        except OutputError as error:
            file.write(json.dumps({"error": str(error)}) + "\n")


def run_commands(
    runner: Runner, points: Sequence[Mapping[str, Any]], timeout: float | None
) -> Iterator[Line]:
    """Yield the outcomes of a command's runs."""
    runner.timeout = min(filter(None, (runner.timeout, timeout)), default=None)
    for inputs in points:
        start = perf_counter()
        try:
            yield {"readings": runner.run(inputs), "duration": runner.last_duration}
        except OutputError:
            raise
        except Exception as error:
            yield {"failure": repr(error), "duration": perf_counter() - start}
