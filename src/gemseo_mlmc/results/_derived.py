"""The same runs, read again with outputs that are computed from theirs."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import Column, Group, Key, is_level
from gemseo_mlmc.functionals._curves import (
    check_axes,
    find_failures,
    get_points,
    read_axis,
)
from gemseo_mlmc.functionals._derived import (
    NAN_ADVICE,
    Function,
    check_functions,
    compute_derived,
)
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.results._record import StudyRecord

_MAX_VALUES = 2**22
"""The size of the largest table that a user's function gets at once."""


class Derivation:
    """New outputs of a study's runs.

    Args:
        functions: The function of each new output.
        report: What is known of the study.
        evidence: Its runs.
        axes: The axes of new outputs. One that has the size of an old axis, and of no
            other, takes that one by default.
        units: Their units.
    """

    def __init__(
        self,
        functions: Mapping[str, Function],
        record: StudyRecord,
        evidence: Evidence,
        axes: Mapping[str, Any],
        units: Mapping[str, str],
    ) -> None:
        check_functions(functions)
        if not functions or functions.keys() & record.run_sizes:
            msg = (
                'Give functions by name, as peak=lambda y: y["voltage"].max(axis=1), and '
                f"not that of an input; got {quote(functions)}."
            )
            raise ValueError(msg)
        self._functions = functions
        self._layout = layout = Layout(record.run_sizes, record.output_sizes)
        x, y = evidence.list_blocks()[0]
        sizes = {
            name: compute_derived(name, function, x[:3], y[:3], layout).shape[1]
            for name, function in functions.items()
        }
        named = {name: read_axis(name, axis) for name, axis in axes.items()}
        check_axes(get_points(named), sizes, "the result")
        for name in sizes.keys() - named.keys():
            old = [
                a for k, a in record.axes.items() if layout.outputs[k] == sizes[name]
            ]
            if old and all(axis == old[0] for axis in old):
                named[name] = old[0]
        self.record = replace(
            deepcopy(record),
            output_sizes=sizes,
            axes=named,
            units={**record.units, **units},
            statistic="mean",
            statistic_arguments={},
            q2={},
            checks=(),
            optimum=None,
            reported=[],
        )
        """What is known of the new outputs; the history is still that of the old ones."""
        self.evidence = evidence.convert(sizes, self._convert)

    def _compute(self, inputs: Array, column: Column) -> Array:
        """Return the new outputs, a row a run, by blocks that bound the memory."""
        step = max(_MAX_VALUES // sum(self._layout.outputs.values()), 1)
        blocks = []
        for start in range(0, len(inputs), step):
            part = column[start : start + step]
            outputs = part.get_head(step)
            if part.reached is not None:
                outputs = np.where(part.reached, outputs, np.nan)
            runs = inputs[start : start + step], outputs, self._layout
            parts = [compute_derived(k, f, *runs) for k, f in self._functions.items()]
            blocks.append(np.hstack(parts))
        return np.vstack(
            [np.empty((0, sum(self.record.output_sizes.values()))), *blocks]
        )

    def _convert(self, inputs: Array, outputs: Array) -> Array:
        """Return the new outputs of some runs, once they are checked."""
        new = self._compute(inputs, Column(outputs))
        for name, columns in locate(self.record.output_sizes).items():
            failures = find_failures(
                new[:, columns], {name: len(columns)}, self.record.axes
            )
            if failures.any():
                msg = (
                    f'The derived output "{name}" is not finite in {failures.sum()} of '
                    f"{len(new)} runs. {NAN_ADVICE}"
                )
                raise ValueError(msg)
        return new

    def _read(self, group: Group, key: Key) -> Column:
        outputs = self._compute(group.inputs, group.columns[key])
        if is_level(key):
            return Column.read(outputs)
        if not np.isfinite(outputs).all():
            raise FloatingPointError
        return Column(outputs)

    def convert(self, estimator: Estimator) -> Estimator:
        """Return the estimator of the new outputs, on the same groups.

        A function of a surrogate is a surrogate of the new output, and any is a sound
        control. They are dropped if one leaves the domain of a function.
        """
        try:
            with np.errstate(all="raise", under="ignore"):
                new = estimator.map(self._read)
                if new.get_auxiliary is not None:
                    new.get_auxiliary()
        except (ArithmeticError, LookupError, ValueError):
            return estimator.drop_surrogates().map(self._read)
        return new
