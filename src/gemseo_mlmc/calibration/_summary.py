"""A calibration in words and tables."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._findings import Findings
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.results.report._document import (
    Block,
    Document,
    Headline,
    Table,
    caution,
)
from gemseo_mlmc.results.report._numbers import (
    enumerate_words,
    format_answer,
    format_cell,
    format_number,
)
from gemseo_mlmc.results.report._summary import list_run_counts
from gemseo_mlmc.results.report._view import View, list_components

_SETTLED = 0.3
"""A mean's standard error, in posterior deviations, that widens the posterior by under 5%."""


def _describe(sample: Array) -> Array:
    """Return the mean and the 95% bounds."""
    return np.append(sample.mean(), np.quantile(sample, [0.025, 0.975]))


class Summary:
    """The parts that the printed summary and the report share."""

    def __init__(
        self,
        study: MultilevelStatistics,
        findings: Findings,
        warnings: list[str],
        labels: Mapping[str, str] | None,
    ) -> None:
        self.study = study
        self.findings = findings
        self._warnings = warnings
        self.view = View(study._answers, (), labels)
        self.names = self.view.names
        self.inputs = {
            column: key
            for column, key in enumerate(list_components(findings.inputs.prior.sizes))
            if np.ptp(findings.prior[:, column])
        }
        """The name and the component of each column of the sample that is no constant."""

    def state_answer(self) -> list[Block]:
        """Return the posterior of each input beside its prior, and the warnings."""
        findings = self.findings
        names = self.names
        rows = []
        for column, (name, index) in self.inputs.items():
            sample = findings.values[:, column]
            prior = findings.prior[:, column]
            if name in names.categories:
                cells = [self._list_chances(name, x) for x in (sample, prior)]
                rows.append([names.title(name, index), cells[0], "", cells[1]])
                continue
            cells = [format_cell(*_describe(x)) for x in (sample, prior)]
            deviation = format_number(sample.std(), sample.std() / 10)
            rows.append([names.title(name, index), cells[0], deviation, cells[1]])
        count = sum(len(fit.noise) for fit in findings.fits)
        outputs = enumerate_words(
            [names.label(f.measurements.name) for f in findings.fits]
        )
        n_tests = len(findings.inputs.tests)
        noun = "measurements" if count > 1 else "measurement"
        tests = f" in {n_tests} tests" if n_tests > 1 else ""
        return [
            Headline(f"The inputs, given {count:,} {noun} of {outputs}{tests}:"),
            Table(["Input", "Mean (95% interval)", "Deviation", "Before"], rows),
            self._describe_information(),
            self._describe_deviations(),
            *map(caution, self._warnings),
        ]

    def _list_chances(self, name: str, sample: Array) -> str:
        chances = np.bincount(sample.astype(int)) / len(sample)
        rows = [row for row in np.argsort(-chances)[:3] if chances[row] >= 0.005]
        return ", ".join(f"{self.names.write(name, k)} {chances[k]:.0%}" for k in rows)

    def _describe_information(self) -> str:
        labels = [self.names.label(*key) for key in self.inputs.values()]

        def name(mask: Array) -> str:
            return enumerate_words(list(compress(labels, mask[list(self.inputs)])))

        texts = []
        if idle := name(self.findings.is_idle):
            texts.append(f"The measurements tell next to nothing of {idle}.")
        if tied := name(self.findings.is_tied):
            texts.append(
                f"The measurements tell {tied} only in combination with other inputs: "
                "take values from one row of the sample, not each from its own interval."
            )
        return " ".join(texts)

    def _describe_deviations(self) -> str:
        texts = []
        for (kind, name), sample in self.findings.deviations.items():
            figures = np.quantile(sample, [0.5, 0.025, 0.975])
            answer = format_answer(*figures, self.names.units.get(name, ""))  # type: ignore[call-arg]
            texts.append(
                f"The {kind} of {self.names.label(name)} has a deviation of {answer}."
            )
        return " ".join(texts)

    def describe_runs(self) -> str:
        """Say which runs the answer rests on, and whether more would change it."""
        errors = self.findings.errors
        study = self.study
        counts = (study.n_evaluations + study.n_reused).tolist()
        text = f"This rests on {list_run_counts(counts, study.level_names)}"
        if study.n_reused.any():
            text += f", of which {study.n_reused.sum():,} were made before"
        # A posterior that is in doubt cannot tell its own error.
        if self.findings.warnings:
            return f"{text}. More runs may change the posterior."
        mesh = errors.get("mesh", 0)
        sizes = []
        if mesh > max(errors["runs"], _SETTLED):
            advice = "A finer level would sharpen the posterior more than further runs"
        elif errors["runs"] > _SETTLED:
            advice = "More runs would sharpen the posterior"
        else:
            advice = "More runs would change the posterior little"
        for source, owner in (("runs", "emulator"), ("mesh", "mesh")):
            if source in errors:
                sizes.append(
                    f"the {owner}'s error moves a mean by up to {max(errors[source], 0.01):.2f}"
                )
        return (
            f"{text}. {advice}: {' and '.join(sizes)} "
            "of its deviation, which the intervals include."
        )

    def to_document(self) -> Document:
        """Return the printed summary."""
        return Document([*self.state_answer(), self.describe_runs()])
