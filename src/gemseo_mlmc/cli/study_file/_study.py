"""A whole study file, checked as far as it can be with no run."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.calibration._calibrate import calibrate
from gemseo_mlmc.calibration._observations import Experiments
from gemseo_mlmc.cli.study_file._calibration import read_calibration
from gemseo_mlmc.cli.study_file._design import Design
from gemseo_mlmc.cli.study_file._inputs import Words, read_correlations, read_inputs
from gemseo_mlmc.cli.study_file._levels import read_levels, read_slurm
from gemseo_mlmc.cli.study_file._limits import STATISTIC, read_limits
from gemseo_mlmc.cli.study_file._outputs import Outputs
from gemseo_mlmc.cli.study_file._section import (
    COUNT,
    POSITIVE,
    TEXT,
    TEXTS,
    Section,
    table_of,
)
from gemseo_mlmc.functionals._catalog import create_functionals
from gemseo_mlmc.functionals._layout import Layout
from gemseo_mlmc.samplers._settings import BaseSurrogateSettings
from gemseo_mlmc.study._uncertain_space import create_uncertain_space

_TABLES = (
    *("inputs", "correlations", "outputs", "solver", "levels", "limits", "design"),
    *("calibration", "slurm"),
)
_OWN_KEYS = "title", "algorithm", "jobs"
_FROM_ELSEWHERE = {
    *("axes", "units", "derived", "store", "executor", "n_processes"),
    *("enable_progress_bar", "step_surrogates"),
}
"""The settings that come from the tables, or that only Python can give."""


def _list_settings(model: Any) -> list[str]:
    return [name for name in model.model_fields if name not in _FROM_ELSEWHERE]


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
        self.path = path = Path(os.path.abspath(path))
        self.store, self.folder = path.with_suffix(".db"), path.with_suffix(".runs")
        keys = [*_OWN_KEYS, *_list_settings(BaseSurrogateSettings)]
        top = Section(content, "", path.parent, keys)
        name = top.get("algorithm", TEXT, "")
        with top.blame():
            self.algorithm = algorithm = create_algorithm(name, None)
        top.allow(*_OWN_KEYS, *_list_settings(algorithm.Settings), *_TABLES)
        self.title, self.words = top.get("title", TEXT, ""), Words()

        laws = read_inputs(top.open("inputs"), self.words)
        with top.open("inputs").blame():
            if not laws:
                msg = (
                    'Give one, as in load = { law = "normal", mean = 1000, std = 100 }.'
                )
                raise ValueError(msg)
            self.space = create_uncertain_space(laws)
        if correlation := read_correlations(top.open("correlations")):
            with top.open("correlations").blame():
                self.space = create_uncertain_space(laws, correlation)
        self.design, run_space = None, self.space
        if "design" in top:
            self.design = Design(top.open("design"), list(self.space), self.words)
            # A level gets a tolerance within its design variable.
            absorbed = {name for _, name in self.design.tolerances.values()}
            kept = {key: law for key, law in laws.items() if key not in absorbed}
            run_space = create_uncertain_space(self.design.laws | kept)
        inputs = list(run_space)
        self.outputs = outputs = Outputs(top.open("outputs"), inputs, self.words)
        self.limits = read_limits(
            top.open("limits"), outputs, self.words, "design" in top
        )
        self.levels = read_levels(top, inputs, outputs, self.folder)
        self._check_use(top)

        self.settings = self._read_settings(top, jobs, is_local)
        with top.blame():
            model = algorithm._create_settings(None, self.settings)
            self.context = algorithm._create_context(
                self.levels, run_space, list(outputs.readers), model
            )
            """The levels with the inputs that they get, which ``check`` runs."""
        if "design" in top or "calibration" in top:
            self._prepare_other_goal(top)
        else:
            self._check_statistic(top)
            arguments = self.levels, self.space, list(outputs.readers)
            self.execute = partial(algorithm.execute, *arguments, **self.settings)

    def _check_use(self, top: Section) -> None:
        """Refuse inputs that no level uses, where a warning would not be enough."""
        models: list[Any] = [level.model for level in self.levels]
        used = {key for model in models for key in model.io.input_grammar}
        inputs, chosen = top.open("inputs"), self.design.laws if self.design else {}
        for key, value in inputs.values.items():
            if key not in used and not isinstance(value, dict):
                inputs.refuse_top_key(key)
        advice = 'Write {{ name }} in its deck, and list that in "templates".'
        for name in (name for name in chosen if name not in used):
            top.fail(f'No level uses the design variable "{name}". {advice}')
        if used.isdisjoint([*self.space, *chosen]):
            top.fail(f"No level uses any input. {advice}")

    @property
    def is_plain(self) -> bool:
        """Whether it is neither a design nor a calibration."""
        return self.design is None and self.observations is None

    def _read_settings(
        self, top: Section, jobs: int | None, is_local: bool
    ) -> dict[str, Any]:
        settings = {k: top.values[k] for k in top if k not in (*_OWN_KEYS, *_TABLES)}
        if not top.pick(budget=POSITIVE, rmse=POSITIVE):
            top.fail(
                'The key "budget" is missing. Give the number of runs of the last level '
                "that you can afford, above the first [table], as in budget = 30."
            )
        if "runs" in top:
            paths = TEXT | TEXTS | table_of(TEXT, "a table of paths by level")
            settings["runs"] = top.find_files(top.get("runs", paths))
        jobs, names = jobs or top.get("jobs", COUNT), [x.name for x in self.levels]
        queue = read_slurm(top.open("slurm"), names, jobs) if "slurm" in top else None
        if queue and not is_local:
            settings["executor"] = queue
        else:
            settings["n_processes"] = jobs or 1
        has_goal = top.pick(**STATISTIC) or "design" in top or "calibration" in top
        if self.limits.thresh and not has_goal:
            settings["statistic"] = "probability"
            settings["statistic_arguments"] = self.limits.arguments
        return settings | {
            "store": self.store,
            "axes": self.outputs.axes,
            "units": self.words.units,
            "derived": self.outputs.derived,
        }

    def _check_statistic(self, top: Section) -> None:
        """Refuse the arguments that the study would refuse only after its first run."""
        settings, names = self.context.settings, self.outputs.names
        arguments = dict(settings.statistic_arguments)
        if isinstance(arguments.get("thresh"), dict):
            # The sizes of the outputs are not known yet.
            arguments["thresh"] = dict.fromkeys(arguments["thresh"], 0.0)
        layout = Layout(self.context.space.sizes, dict.fromkeys(names, 1))
        with top.wrap({}, "statistic_arguments").blame():
            create_functionals(settings.statistic, arguments, layout)

    def _prepare_other_goal(self, top: Section) -> None:
        goal = top.choose("design", "calibration")
        refused = "algorithm", "rmse", "relative_rmse", *STATISTIC
        for key in (key for key in refused if key in top):
            top.fail(f'With [{goal}], the top of the file takes no "{key}".')
        if self.design is None:
            given, self.observations = read_calibration(top.open(goal), self.context)
            given["output_names"] = list(self.outputs.readers)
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
