"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pandas import Categorical, DataFrame

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._findings import Findings
from gemseo_mlmc.calibration._page import create_page
from gemseo_mlmc.calibration._space import create_space
from gemseo_mlmc.calibration._summary import Summary
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.emulator._section import Wiring, fix_design
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results._failure_regions import choose_tail
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._page import judge_limits
from gemseo_mlmc.results.report._view import View
from gemseo_mlmc.runs.files._export import check_destination


class Calibration:
    """What measurements say of the inputs.

    Instances come from :func:`.calibrate`. Printing one gives its summary, and the setting
    ``runs`` of another study takes one.
    """

    def __init__(
        self, study: MultilevelStatistics, findings: Findings, warnings: list[str]
    ) -> None:
        self._study = study
        self._findings = findings
        self._warnings = warnings
        self._names = np.array(name_columns(findings.inputs.prior.sizes))

    def _summarize(self, labels: Mapping[str, str] | None = None) -> Summary:
        return Summary(self._study, self._findings, self._warnings, labels)

    def __repr__(self) -> str:
        return repr(self._summarize().to_document())

    def _repr_html_(self) -> str:
        return self._summarize().to_document()._repr_html_()

    @property
    def samples(self) -> DataFrame:
        """4,096 equally weighted draws of the posterior, a column for each calibrated input."""
        frame = DataFrame(
            self._findings.values, columns=self._names.tolist(), copy=True
        )
        for column, category in self._findings.inputs.prior.categories.items():
            name = self._names[column]
            frame[name] = Categorical.from_codes(
                frame[name].astype(int), category.labels
            )
        return frame

    @property
    def noise(self) -> DataFrame:
        """The same draws of the noise's deviation, a column an output where it is inferred."""
        deviations = self._findings.deviations.items()
        return DataFrame({name: x for (kind, name), x in deviations if kind == "noise"})

    @property
    def uninformed_inputs(self) -> list[str]:
        """The inputs of which the measurements tell next to nothing."""
        return self._names[self._findings.is_idle].tolist()

    @property
    def confounded_inputs(self) -> list[str]:
        """The inputs that the measurements tell only in combination with others."""
        return self._names[self._findings.is_tied].tolist()

    @property
    def error_budget(self) -> dict[str, float]:
        """The most that the ``"runs"``, and any ``"mesh"``, leave a posterior mean uncertain.

        These are standard errors, in posterior deviations, and are in the posterior's width.
        """
        return dict(self._findings.errors)

    @property
    def cost(self) -> float:
        """The cost of all the runs, in the unit of the budget."""
        return self._study.cost

    @property
    def n_evaluations(self) -> Array:
        """The number of runs of each level, failed ones included."""
        return self._study.n_evaluations

    @property
    def warnings(self) -> list[str]:
        """The warnings about the calibration."""
        return list(self._warnings)

    @cached_property
    def uncertain_space(self) -> ParameterSpace:
        """The posterior, with its ridges and modes, as the space of another study.

        A condition keeps the law that the prior gives it.
        """
        return create_space(self._findings.inputs, self._findings.normals)

    @cached_property
    def statistics(self) -> MultilevelStatistics:
        """The outputs under the posterior, with no noise or discrepancy; it runs nothing."""
        answers = self._study._answers
        space = InputSpace(self.uncertain_space)
        choice = "The inputs follow their posterior."
        record = replace(
            answers.record,
            choice=choice,
            warnings=self.warnings,
            is_rejected=bool(self._findings.misfits),
        )
        statistics = MultilevelStatistics(None, record, answers.evidence, space)
        # The emulator keeps the prior's coordinates, in which all the runs have their place.
        wiring = Wiring({}, space.sizes, space.sizes, {})
        section = fix_design(answers.posterior, space, wiring, np.empty(0))
        statistics._answers.adopt(Reader(section))
        return statistics

    def write_report(
        self,
        path: str | Path,
        title: str = "",
        labels: Mapping[str, str] | None = None,
        thresh: Mapping[str, Any] | None = None,
        greater: bool | Mapping[str, bool] = True,
        system: str | None = None,
        risk: float | Mapping[str, float] | None = None,
    ) -> Path:
        """Write the report: one HTML file, which opens offline and prints.

        Args:
            path: The file.
            title: The title; by default, it names the measured outputs.
            labels: What to call some inputs and outputs.
            thresh: Limits to judge under the posterior, by output name.
            greater: Whether to fail is to be at or above a limit, or else at or below.
            system: ``"any"`` or ``"all"``, to make one event of several limits.
            risk: The probability with which a limit may be passed, or one by output.

        Returns:
            The path of the file.
        """
        path = Path(path).expanduser()
        check_destination(path)
        verdicts = []
        if thresh is not None:
            view = View(self.statistics._answers, (), labels)
            verdicts = judge_limits(
                view, choose_tail(view.record, thresh, greater, system), risk
            )
        path.write_text(create_page(self._summarize(labels), title, verdicts), "utf-8")
        return path
