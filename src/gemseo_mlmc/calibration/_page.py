"""The report of a calibration."""

from __future__ import annotations

from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gemseo_mlmc._typing import Array
from gemseo_mlmc.calibration._findings import MeasurementFit
from gemseo_mlmc.calibration._summary import Summary
from gemseo_mlmc.results.report._diagnostics import describe_failures
from gemseo_mlmc.results.report._document import Block, Picture, create_html
from gemseo_mlmc.results.report._drawing import (
    BLUE,
    MAX_MARKERS,
    ORANGE,
    add_grid,
    literal,
)
from gemseo_mlmc.results.report._numbers import enumerate_words
from gemseo_mlmc.results.report._pictures import create_panels, encode
from gemseo_mlmc.results.report._provenance import (
    describe_inputs,
    describe_settings,
    sign_off,
)
from gemseo_mlmc.results.report._view import list_components, thin

_MAX_PAIRED = 6
_MAX_MARGINALS = 20
_MAX_OUTPUTS = 8
_MAX_TESTS = 8


def _label(summary: Summary, column: int) -> str:
    return literal(summary.names.title(*summary.inputs[column]))


def _rank(summary: Summary, count: int) -> list[int]:
    """Return the columns of the inputs that the measurements tell most of, in their order."""
    findings = summary.findings
    columns = np.array(list(summary.inputs))
    ratios = findings.values[:, columns].std(0) / findings.prior[:, columns].std(0)
    order = np.argsort(ratios - findings.is_tied[columns])
    return np.sort(columns[order[:count]]).tolist()


def _draw_marginal(panel: Axes, summary: Summary, column: int, is_alone: bool) -> None:
    """Draw an input's posterior, alone or against its prior; each is as high as the panel."""
    findings = summary.findings
    name = summary.inputs[column][0]
    samples = [(findings.prior, "0.75", "Prior"), (findings.values, BLUE, "Posterior")]
    labels = summary.names.categories.get(name, ())
    for values, colour, label in samples[1:] if is_alone else samples:
        own = values[:, column]
        bins = np.linspace(np.quantile(own, 0.001), np.quantile(own, 0.999), 31)
        if findings.inputs.prior.marginals[column].is_discrete and np.ptp(own) < 100:
            atoms, counts = np.unique(own, return_counts=True)
            width = np.diff(np.unique(findings.prior[:, column])).min()
            width *= 0.5 if colour == BLUE else 0.8
            panel.bar(atoms, counts / len(own), width, color=colour, label=label)
        else:
            counts = np.histogram(own, bins)[0]
            panel.stairs(
                counts / counts.max(),
                bins,
                fill=True,
                color=colour,
                alpha=0.8,
                linewidth=1,
                label=label,
            )
    panel.xaxis.set_major_locator(MaxNLocator(3))
    if labels:
        panel.set_xticks(range(len(labels)), list(map(literal, labels)))
    panel.set_yticks([])


def _picture_marginals(summary: Summary) -> Picture:
    columns = _rank(summary, _MAX_MARGINALS)
    n_rows = ceil(len(columns) / 4)
    figure = Figure(figsize=(9.5, 0.3 + 1.7 * n_rows), layout="constrained")
    for place, column in enumerate(columns, 1):
        panel = figure.add_subplot(n_rows, ceil(len(columns) / n_rows), place)
        _draw_marginal(panel, summary, column, False)
        panel.set_xlabel(_label(summary, column))
    caption = "Each input before the measurements, in grey, and after them, in blue."
    return encode(figure, caption)


def _picture_pairs(summary: Summary) -> list[Block]:
    columns = _rank(summary, _MAX_PAIRED)
    values = summary.findings.values
    size = len(columns)
    if size < 2:
        return []
    figure = Figure(figsize=(9.5, min(2 + 1.2 * size, 8)), layout="constrained")
    panels = figure.subplots(size, size, sharex="col")
    for (i, j), panel in np.ndenumerate(panels):
        if i < j:
            panel.remove()
        elif i == j:
            _draw_marginal(panel, summary, columns[j], True)
        else:
            add_grid(panel)
            # As one image, the points take a tenth of the room.
            x, y = values[:2000, [columns[j], columns[i]]].T
            panel.plot(x, y, ".", color=BLUE, alpha=0.25, markersize=3, rasterized=True)
            panel.yaxis.set_major_locator(MaxNLocator(3))
            panel.tick_params(labelleft=j == 0)
            panel.set_ylabel(_label(summary, columns[i]) if j == 0 else "")
        panel.set_xlabel(_label(summary, columns[j]) if i == size - 1 else "")
    caption = "The posterior of each pair of inputs. A thin cloud is a combination that is known."
    if size < len(summary.inputs):
        caption += f" The {size} inputs that the measurements tell most of are shown."
    return [encode(figure, caption)]


def _lay_out(
    summary: Summary, fit: MeasurementFit
) -> tuple[Array, str, dict[str, Array]]:
    """Return the abscissa of each measurement, its title, and the rows of each line."""
    one = fit.measurements
    inputs = summary.findings.inputs
    names = summary.names
    keys = [list_components(inputs.space.sizes)[column][0] for column in inputs.known]
    if names.sizes[one.name] == 1:
        rows = {"": np.arange(len(one.values))}
        if len(keys) == 1:
            return inputs.tests[one.tests, 0], names.title(keys[0]), rows
        return (one.tests if keys else rows[""]) + 1, "Test" if keys else "Repeat", rows
    lines = {
        ", ".join(
            f"{names.label(key)} = {names.write(key, value, 4)}"
            for key, value in zip(keys, inputs.tests[test])
        ): np.flatnonzero(one.tests == test)
        for test in thin(np.unique(one.tests), _MAX_TESTS)
    }
    return one.places, names.title(names.get_axis(one.name)[0]), lines


def _picture_fit(summary: Summary, fit: MeasurementFit) -> Picture:
    x, title, lines = _lay_out(summary, fit)
    name = fit.measurements.name
    figure, (left, right) = create_panels(2, 3.0)
    for index, (label, own) in enumerate(lines.items()):
        rows = thin(own, MAX_MARKERS)
        colour = BLUE if len(lines) == 1 else f"C{index}"
        low, middle, high = fit.quantiles[:, rows]
        if len(np.unique(x[rows])) > 3 or len(set(middle)) == 1 < len(rows):
            left.fill_between(x[rows], low, high, color=colour, alpha=0.3, linewidth=0)
            left.plot(x[rows], middle, color=colour, label=literal(label), linewidth=1)
        else:
            errors = np.array([middle - low, high - middle])
            left.errorbar(
                x[rows], middle, errors, fmt="_", color=colour, label=literal(label)
            )
        dots = ORANGE if len(lines) == 1 else colour
        left.plot(x[rows], fit.measurements.values[rows], ".", color=dots)
        right.plot(x[rows], fit.residuals[rows], ".", color=dots)
    if len(lines) > 1:
        left.legend(fontsize="small")
    right.axhspan(-1.96, 1.96, color="0.5", alpha=0.15, linewidth=0)
    left.set(xlabel=literal(title), ylabel=literal(summary.names.title(name)))
    right.set(xlabel=literal(title), ylabel="Residual, in deviations of the noise")
    return encode(
        figure,
        f"The measurements of {summary.names.label(name)}, as dots, and the calibrated model "
        "with its 95% band. Noise alone leaves 19 residuals in 20 within the grey.",
    )


def create_page(summary: Summary, title: str, verdicts: list[Block]) -> str:
    """Return the report, with the verdicts on any limits."""
    findings = summary.findings
    view = summary.view
    outputs = [summary.names.label(fit.measurements.name) for fit in findings.fits]
    sampler = (
        f"The {len(findings.values):,} draws come from a weighted sample that is worth "
        f"{findings.n_effective:,.0f} independent ones."
    )
    n_hidden = len(outputs) - _MAX_OUTPUTS
    return create_html(
        title or f"Calibration against {enumerate_words(outputs)}",
        {
            "The answer": [
                *summary.state_answer(),
                *verdicts,
                _picture_marginals(summary),
            ],
            "How sure it is": [summary.describe_runs(), sampler],
            "The fit": [
                *(_picture_fit(summary, fit) for fit in findings.fits[:_MAX_OUTPUTS]),
                (f"{n_hidden} more outputs are not drawn." if n_hidden > 0 else ""),
            ],
            "Sign-off": sign_off(view),
        },
        {
            "The inputs together": _picture_pairs(summary),
            "Failed runs": describe_failures(view),
            "The prior": describe_inputs(view),
            "Settings": describe_settings(view),
        },
    )
