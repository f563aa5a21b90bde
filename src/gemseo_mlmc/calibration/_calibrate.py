"""The entry point of a calibration."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from gemseo_mlmc._errors import StudyInterrupted
from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._messages import describe_unknown, quote, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.calibration._findings import Findings
from gemseo_mlmc.calibration._goal import CalibrationGoal
from gemseo_mlmc.calibration._observations import Experiments
from gemseo_mlmc.calibration._result import Calibration
from gemseo_mlmc.estimation._statistics import Statistic
from gemseo_mlmc.execution._hierarchy import Levels
from gemseo_mlmc.results._record import tabulate_runs
from gemseo_mlmc.samplers._active import ActiveSampler
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings
from gemseo_mlmc.study._driver import run_study

_NOT_TAKEN = "rmse", "relative_rmse", "statistic", "statistic_arguments", "measurements"


class _Settings(BaseMultilevelSettings):
    """The settings of a calibration."""

    measurements: dict[str, str] = Field(
        default_factory=dict,
        description="What tells one calibration from another in a store, by output.",
    )


class _Algorithm(BaseMultilevelAlgorithm):
    """An algorithm that only serves to check the settings and the levels of a calibration."""

    Settings = _Settings

    def __init__(self) -> None:
        # The factory would list a class that has a name of its own.
        self.ALGO_NAME = "Calibration"  # type: ignore[misc]


class _Context(Context):
    """A problem whose outputs are checked against the measurements at the first run."""

    observations: Experiments

    @property
    def has_figures(self) -> bool:
        # The statistics of the study are those of the prior, so the store keeps none.
        return False

    def get_target(self) -> tuple[Statistic, dict[str, Array]]:
        self.observations.lay_out(self.hierarchy.output_sizes)
        return super().get_target()


def _read_discrepancies(given: Any, observations: Experiments) -> dict[str, float]:
    """Return the deviation of each output's discrepancy, or NaN if it is inferred."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(observations.names, given)
    flags = {k: bool(v) for k, v in given.items() if isinstance(v, (bool, np.bool_))}
    sizes = observations.read_deviations(
        "discrepancy", {k: None if k in flags else v for k, v in given.items()}
    )
    if wide := [name for name, size in sizes.items() if len(size) > 1]:
        msg = (
            f"The discrepancy of {quote(wide)} must be True or one standard deviation."
        )
        raise ValueError(msg)
    inferred = {name: np.nan for name, flag in flags.items() if flag}
    return inferred | {name: size.item() for name, size in sizes.items()}


def calibrate(
    levels: Levels,
    uncertain_space: ParameterSpace,
    observations: Mapping[str, Any],
    noise: Any = None,
    conditions: Mapping[str, Any] | Sequence[str] = (),
    discrepancy: bool | float | Mapping[str, bool | float] | None = None,
    output_names: str | Iterable[str] | None = (),
    **settings: Any,
) -> Calibration:
    """Find what measurements say of the inputs of the last of several levels.

    Args:
        levels: Disciplines, functions or :class:`.Level` objects, from the cheapest to
            the reference.
        uncertain_space: The prior of the inputs, and a law for each condition.
        observations: The measurements, by output name: a number; an array, with a row
            for each repeat and NaN for a gap; a :class:`.Curve` with times of its own; a
            DataFrame or a file with a column of that name; or a list of curves or tables.
        noise: The standard deviation of a measurement's error, for all the outputs or by
            name: a number, or one for each component or measurement. An output that has
            none gets one that is inferred.
        conditions: The inputs that are known in each test, as ``{"load": [1, 2]}``; each
            output then has a list of measurements, an entry a test. Or only their names,
            if the tables of measurements have columns for them.
        discrepancy: Whether the model has an error of its own, for all the outputs or by
            name: ``True`` to infer its standard deviation, or that deviation. By
            default, it is inferred if no value of the inputs explains the measurements.
        output_names: The outputs to keep beside those that are measured; by default,
            all those that the levels share.
        **settings: Those of :class:`.BaseMultilevelSettings`, but for ``rmse`` and the
            statistic. ``budget`` is required.

    Returns:
        The posterior.
    """
    if refused := [name for name in _NOT_TAKEN if name in settings]:
        msg = (
            f"A calibration spends its budget on the posterior: drop {quote(refused)}."
        )
        raise ValueError(msg)
    if settings.get("budget") is None:
        msg = "Give a budget, by name, as in budget=25: nothing says when to stop."
        raise ValueError(msg)
    algorithm = _Algorithm()
    model = algorithm._create_settings(None, settings)
    if output_names and isinstance(observations, Mapping):
        names = [output_names] if isinstance(output_names, str) else output_names
        output_names = [*names, *observations]
    plain = algorithm._create_context(levels, uncertain_space, output_names, model)
    hierarchy = plain.hierarchy
    context = _Context(plain.space, hierarchy, model)
    # Whatever the measurements were, the runs that a store has are those of the model.
    context.borrows_runs = True
    context.observations = data = Experiments(
        observations, noise, conditions, model.axes, context.space.labels
    )
    outputs = [*hierarchy.output_names, *model.derived]
    unknown = [name for name in data.names if name not in outputs]
    if unknown and not hierarchy.has_free_outputs:
        raise ValueError(describe_unknown("measured output", unknown[0], outputs))
    discrepancies = _read_discrepancies(
        False if discrepancy is None else discrepancy, data
    )
    assert isinstance(model, _Settings)
    model.measurements = {
        name: text
        + f", discrepancy {discrepancies.get(name, 0):g}".replace("nan", "inferred")
        for name, text in data.describe().items()
    }
    goal = CalibrationGoal(context, data, discrepancies)
    for message in data.warnings:
        warn(message)
    study = run_study(algorithm.ALGO_NAME, ActiveSampler(goal))
    try:
        target = goal.create_target(is_final=True)
        findings = Findings.infer(target, context.seed)
        if discrepancy is None and findings.misfits:
            findings = Findings.infer(
                target.add_discrepancies(findings.misfits), context.seed, True
            )
    except KeyboardInterrupt:
        error = StudyInterrupted("The runs are in this exception's attribute runs.")
        error.runs = [
            tabulate_runs(blocks, context.layout)
            for blocks in study._answers.evidence.own
        ]
        raise error from None
    for message in findings.warnings:
        warn(message)
    return Calibration(
        study, findings, findings.warnings + data.warnings + study.warnings
    )
