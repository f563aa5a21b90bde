"""A whole study file, checked as far as it can be with no run."""

# pydantic copies the default of a field for each model.
# ruff: noqa: RUF012

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, create_model

from gemseo_mlmc._limits import MAX_OUTPUT_BYTES
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.calibration._calibrate import calibrate
from gemseo_mlmc.calibration._observations import Experiments
from gemseo_mlmc.cli.study_file._calibration import read_calibration
from gemseo_mlmc.cli.study_file._design import Design
from gemseo_mlmc.cli.study_file._inputs import read_correlations, read_inputs
from gemseo_mlmc.cli.study_file._levels import create_levels, read_slurm
from gemseo_mlmc.cli.study_file._limits import Statistic, read_limits
from gemseo_mlmc.cli.study_file._outputs import Outputs
from gemseo_mlmc.cli.study_file._schema import (
    AnyTable,
    Strings,
    Words,
    find_files,
    list_settings,
    refuse_top_keys,
    within,
)
from gemseo_mlmc.execution._validation import Count, Expected, Positive, String
from gemseo_mlmc.functionals._catalog import create_functionals
from gemseo_mlmc.functionals._layout import Layout
from gemseo_mlmc.study._uncertain_space import create_uncertain_space


class _Top(Statistic):
    """The top of the file; a subclass adds the other settings of the algorithm."""

    title: String = ""
    algorithm: String = ""
    jobs: Count | None = None
    budget: (
        Annotated[
            float, Field(ge=0, allow_inf_nan=False), Expected("a number, 0 or more")
        ]
        | None
    ) = None
    rmse: Positive | None = None
    runs: Annotated[
        str | Strings | dict[str, str],
        Expected("a path, a list of paths or a table of paths by level"),
    ] = ""

    inputs: AnyTable = {}
    correlations: AnyTable = {}
    outputs: AnyTable = {}
    solver: AnyTable = {}
    levels: Annotated[
        list[AnyTable],
        Field(min_length=1),
        Expected("tables that each start with [[levels]]"),
    ] = []
    limits: AnyTable = {}
    design: AnyTable | None = None
    calibration: AnyTable | None = None
    slurm: AnyTable | None = None


def _read_top(content: dict[str, Any]) -> tuple[_Top, Any]:
    """Return the top of the file, and the algorithm, whose settings are keys there too."""
    name = _Top.model_validate({"algorithm": content.get("algorithm", "")}).algorithm
    algorithm = create_algorithm(name, None)
    others = [
        k for k in list_settings(algorithm.Settings) if k not in _Top.model_fields
    ]
    fields: Any = dict.fromkeys(others, (Any, None))
    return create_model("Top", __base__=_Top, **fields).model_validate(
        content
    ), algorithm


class StudyFile:
    """What a study file asks for.

    Args:
        path: The file.
        content: Its tables.
        jobs: The number of runs at once, in place of the file's.
        is_local: Whether to ignore ``[slurm]``.
    """

    execute: Callable[[], Any]
    """Makes the runs that remain, and returns the statistics or the calibration."""

    observations: Experiments | None = None
    """The measurements of a calibration."""

    def __init__(
        self, path: Path, content: dict[str, Any], jobs: int | None, is_local: bool
    ) -> None:
        self.path = Path(os.path.abspath(path))
        self.store = self.path.with_suffix(".db")
        self.folder = self.path.with_suffix(".runs")
        self.words = Words()
        self._content = content
        with within():
            top, self.algorithm = _read_top(content)
        self.title = top.title
        run_space = self._read_spaces(top)
        inputs = list(run_space)
        with within("outputs"):
            self.outputs = outputs = Outputs(
                top.outputs, inputs, self.words, self._list_named(top)
            )
        with within("limits"):
            self.limits = read_limits(
                top.limits, outputs, self.words, bool(self.design)
            )
        self.levels = create_levels(
            top.levels, top.solver, inputs, outputs, self.folder
        )
        self._check_use(top)
        self.settings = self._read_settings(top, jobs, is_local)
        with within():
            model = self.algorithm._create_settings(None, self.settings)
            self.context = self.algorithm._create_context(
                self.levels, run_space, outputs.computed, model
            )
            """The levels with the inputs that they get, which ``check`` runs."""
        if top.design is None and top.calibration is None:
            self._check_statistic()
            arguments = self.levels, self.space, outputs.computed
            self.execute = partial(self.algorithm.execute, *arguments, **self.settings)
        else:
            self._prepare_other_goal(top)

    @staticmethod
    def _list_named(top: _Top) -> list[str]:
        """Return the outputs that a limit, a statistic or another goal may use."""
        if top.design or top.calibration or top.get_given(Statistic):
            return list(top.outputs)
        return list(top.limits)

    def _read_spaces(self, top: _Top) -> Any:
        """Read the uncertain space and any design; return the space of the levels' inputs."""
        with within("inputs"):
            laws = read_inputs(top.inputs, self.words, self.path.parent)
            self.space = create_uncertain_space(laws)
        with within("correlations"):
            if correlation := read_correlations(top.correlations):
                self.space = create_uncertain_space(laws, correlation)
        self.design: Design | None = None
        if top.design is None:
            return self.space
        with within("design"):
            self.design = Design(top.design, list(self.space), self.words)
        # A level gets a tolerance within its design variable.
        absorbed = {name for _, name in self.design.tolerances.values()}
        kept = {key: law for key, law in laws.items() if key not in absorbed}
        return create_uncertain_space(self.design.laws | kept)

    def _check_use(self, top: _Top) -> None:
        """Refuse inputs that no level uses, where a warning would not be enough."""
        models: list[Any] = [level.model for level in self.levels]
        used = {key for model in models for key in model.io.input_grammar}
        with within("inputs"):
            refuse_top_keys({k: v for k, v in top.inputs.items() if k not in used})
        chosen = self.design.laws if self.design else {}
        advice = 'Write {{ name }} in its deck, and list that in "templates".'
        if unused := [name for name in chosen if name not in used]:
            raise ValueError(
                f'No level uses the design variable "{unused[0]}". {advice}'
            )
        if used.isdisjoint([*self.space, *chosen]):
            raise ValueError(f"No level uses any input. {advice}")

    def list_files(self) -> dict[str, str]:
        """Return the SHA-256 of the study file, and of the data and the code that it names."""
        texts = re.findall(
            r'"([^"]+?\.\w+)(?::\w+)?"',
            json.dumps(self._content, default=str, ensure_ascii=False),
        )
        paths = {
            text: self.path.parent / text
            for text in (self.path.name, *texts)
            if len(text) < 250
        }
        return {
            name: sha256(path.read_bytes()).hexdigest()
            for name, path in paths.items()
            if os.path.isfile(path) and path.stat().st_size < MAX_OUTPUT_BYTES
        }

    @property
    def is_plain(self) -> bool:
        """Whether it is neither a design nor a calibration."""
        return self.design is None and self.observations is None

    def _read_settings(
        self, top: _Top, jobs: int | None, is_local: bool
    ) -> dict[str, Any]:
        known = list_settings(self.algorithm.Settings)
        settings = {
            key: value for key, value in top.get_given().items() if key in known
        }
        if top.budget is None and not top.rmse:
            raise ValueError(
                'The key "budget" is missing. Give the number of runs of the last level '
                "that you can afford, above the first [table], as in budget = 30."
            )
        if "runs" in settings:
            settings["runs"] = find_files(top.runs, self.path.parent)
        jobs = jobs or top.jobs
        names = [level.name for level in self.levels]
        with within("slurm"):
            queue = None if top.slurm is None else read_slurm(top.slurm, names, jobs)
        if queue and not is_local:
            settings["executor"] = queue
        else:
            settings["n_processes"] = jobs or 1
        has_goal = top.get_given(Statistic) or self.design or top.calibration
        if self.limits.thresh and not has_goal:
            settings["statistic"] = "probability"
            settings["statistic_arguments"] = self.limits.arguments
        return settings | {
            "store": self.store,
            "axes": self.outputs.axes,
            "units": self.words.units,
            "derived": self.outputs.derived,
        }

    def _check_statistic(self) -> None:
        """Refuse the arguments that the study would refuse only after its first run."""
        settings = self.context.settings
        arguments = dict(settings.statistic_arguments)
        if isinstance(arguments.get("thresh"), dict):
            # The sizes of the outputs are not known yet.
            arguments["thresh"] = dict.fromkeys(arguments["thresh"], 0.0)
        layout = Layout(self.context.space.sizes, dict.fromkeys(self.outputs.names, 1))
        with within("statistic_arguments"):
            create_functionals(settings.statistic, arguments, layout)

    def _prepare_other_goal(self, top: _Top) -> None:
        goal = top.choose("design", "calibration")
        for key in ("algorithm", "rmse", "relative_rmse", *Statistic.model_fields):
            if key in top.model_fields_set:
                raise ValueError(
                    f'With [{goal}], the top of the file takes no "{key}".'
                )
        if self.design is None:
            with within(goal):
                given, self.observations = read_calibration(
                    top.calibration, self.context, self.path.parent
                )
            given["output_names"] = self.outputs.computed
            self.execute = partial(
                calibrate, self.levels, self.space, **given, **self.settings
            )
            return
        scenario = self.design.create_scenario(
            self.levels, self.space, self.outputs, self.limits, self.settings
        )
        optimizer = self.design.optimizer

        def optimize() -> Any:
            scenario.execute(**optimizer)
            return scenario.statistics

        self.execute = optimize
