"""From a task to the work of a job, and from the lines that it writes to results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gemseo_mlmc._errors import OutputError
from gemseo_mlmc.execution._copies import dump_model, load_model, seed_process
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.execution._models import LevelModel, Results, Task
from gemseo_mlmc.execution._processes import ProcessWorkers
from gemseo_mlmc.execution.command._discipline import Command, create_outputs
from gemseo_mlmc.execution.slurm._node import Line, Work, run_commands


def create_work(
    level: Level, model: LevelModel, task: Task, timeout: float | None
) -> Work:
    """Return what a node calls to make the runs of a task."""
    command = level.model
    if type(command) is Command and model.runner:
        grammar = command.io.input_grammar
        outputs = command.io.output_grammar
        is_wrapped = (
            grammar.to_namespaced or outputs.to_namespaced or command.io.data_processor
        )
        if not (is_wrapped or task.differentiated):
            points = [{**grammar.defaults, **one} for one in model.list_inputs(task)]
            return partial(run_commands, model.runner, points, timeout)
    return partial(_run_model, dump_model(model), replace(task, level=0), timeout)


def _run_model(payload: bytes, whole: Task, timeout: float | None) -> Iterator[Line]:
    model = load_model(payload)
    seed_process()
    workers = ProcessWorkers([model], 1, timeout)

    def run(task: Task) -> Results:
        if timeout is None:
            return model.run(task)
        workers.submit(None, task)
        while not (ended := workers.collect(True)):
            pass
        return ended[0][1]

    inputs = whole.inputs
    size = len(inputs) if model.takes_batches and timeout is None else 1
    while len(inputs):
        results = run(replace(whole, inputs=inputs[:size]))
        shared = {"sizes": results.sizes, "is_cut_short": results.is_cut_short}
        for row, duration in enumerate(results.durations):
            if row in results.failures:
                yield {"failure": results.failures[row], "duration": duration}
            else:
                yield {"outputs": results.outputs[row], "duration": duration, **shared}
        # A batch that fails as a whole is halved until the culprits stand alone.
        count = len(results.durations)
        inputs = inputs[count:]
        size = size if count else -(-size // 2)
    workers.close()


def read_lines(model: LevelModel, lines: Sequence[Line]) -> Results:
    """Return the results of one run, or of the first of some successes."""
    first = lines[0]
    if "error" in first:
        raise OutputError(first["error"])
    if "failure" in first:
        durations = np.array([first["duration"]])
        return Results(np.empty((1, 0)), durations, None, {0: first["failure"]})
    results = Results(np.empty(0), np.empty(0))
    rows = []
    for line in lines:
        if "readings" in line:
            data = create_outputs(line["readings"])
            values, sizes = model.read_outputs(data)
            results.curves.append(model.list_curves(data))
        else:
            values = [line["outputs"]]
            sizes = line["sizes"]
            results.is_cut_short |= line["is_cut_short"]
        if results.sizes not in (None, sizes):
            break
        results.sizes = sizes
        rows.append(np.concatenate(values))
    durations = np.array([line["duration"] for line in lines[: len(rows)]])
    return replace(results, outputs=np.array(rows), durations=durations)
