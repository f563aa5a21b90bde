"""The pictures of a report, as SVG whose size does not grow with the runs."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Mapping, Sequence
from io import BytesIO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gemseo_mlmc._typing import Array
from gemseo_mlmc.functionals._layout import locate, name_columns
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results._failure_regions import NamedTail
from gemseo_mlmc.results._report import Report
from gemseo_mlmc.results.report._curves import hold_out, pair_levels
from gemseo_mlmc.results.report._document import Picture
from gemseo_mlmc.results.report._drawing import (
    BLUE,
    MAX_MARKERS,
    ORANGE,
    add_grid,
    draw_convergence,
    draw_distribution,
    draw_field,
    draw_held_out,
    draw_limit,
    draw_tail,
    literal,
)
from gemseo_mlmc.results.report._rows import Row

_MAX_FIELD_POINTS = 400
_MAX_LEVELS = 4


def _create_panels(count: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    # Unlike pyplot's, this figure needs no display and is not kept.
    figure = Figure(figsize=(9.5, height), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False).flat)
    for panel in panels:
        add_grid(panel)
    return figure, panels


def _encode(figure: Figure, description: str) -> Picture:
    buffer = BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with rc_context(style), warnings.catch_warnings():
        # The browser sets the text, with its own fonts.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently does not"
        )
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    data = b64encode(buffer.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{data}", description)


def picture_distribution(answers: Answers, column: int) -> Picture:
    """Return the distribution function of a component."""
    figure, (panel, strip) = _create_panels(2)
    draw_distribution(panel, strip, answers, column)
    label = name_columns(answers.report.output_sizes)[column]
    return _encode(figure, f"The distribution function of {label}, with its 95% band")


def picture_field(answers: Answers, name: str) -> Picture:
    """Return the mean and the spread of a vector, at a few hundred of its components."""
    step = -(-answers.report.output_sizes[name] // _MAX_FIELD_POINTS)
    mean, spread = (
        answers.get(statistic, {}, lambda rows: rows[::step])[name].estimate
        for statistic in ("mean", "standard_deviation")
    )
    figure, (panel,) = _create_panels(1)
    band = np.array(mean.compute_confidence_interval())
    draw_field(panel, step * np.arange(len(mean.value)), mean.value, band, spread.value)
    panel.set(
        xlabel="Component" + f" (one in {step})" * (step > 1), ylabel=literal(name)
    )
    return _encode(figure, f"The mean of {name}, with its 95% band and its spread")


def picture_shares(shares: Mapping[str, Mapping[str, Row]], title: str) -> Picture:
    """Return bars with their intervals, given the rows by output and then by input."""
    n_bars = max(map(len, shares.values()))
    figure, panels = _create_panels(len(shares), 1 + 0.27 * n_bars)
    for panel, (label, rows) in zip(panels, shares.items()):
        value, lower, upper = (
            100 * np.array([[r.value, r.lower, r.upper] for r in rows.values()]).T
        )
        errors = np.abs([value - lower, upper - value]).tolist()
        panel.barh(
            range(len(rows)), value, xerr=errors, color=BLUE, alpha=0.7, capsize=3
        )
        panel.set_yticks(range(len(rows)), list(map(literal, rows)))
        panel.invert_yaxis()
        panel.set(xlabel=f"{title} (%)", title=literal(label), xlim=(0, None))
    return _encode(figure, f"{title} of each input, with its 95% interval")


def picture_tail(answers: Answers, tail: NamedTail) -> Picture:
    """Return a limit among the runs, and the probability about it."""
    figure, (left, right) = _create_panels(2, 3.6)
    draw_limit(left, answers, tail)
    draw_tail(right, answers, tail)
    return _encode(
        figure, f"The limit of {tail.label}, the runs, and the tail with its band"
    )


def _get_first_label(report: Report) -> str:
    name = next(iter(locate(report.output_sizes)))
    return literal(name if report.output_sizes[name] == 1 else f"{name}[0]")


def picture_agreement(answers: Answers) -> Sequence[Picture]:
    """Return the cheap levels against the next ones, if they share points."""
    names, label = answers.report.level_names, _get_first_label(answers.report)
    pairs: dict[tuple[int, int], Array] = {}
    for level in range(len(names) - 1)[-_MAX_LEVELS:]:
        for other in range(len(names) - 1, level, -1):
            if (pair := pair_levels(answers, 0, level, other)) is not None:
                pairs[level, other] = pair
                break
    if not pairs:
        return []
    figure, panels = _create_panels(len(pairs), 2.8)
    for panel, (levels, pair) in zip(panels, pairs.items()):
        panel.plot(*pair[:, :MAX_MARKERS], ".", color=BLUE, alpha=0.6)
        panel.axline((pair[1, 0], pair[1, 0]), slope=1, color=ORANGE, linestyle="--")
        first, second = (f"{label} on {literal(names[k])}" for k in levels)
        panel.set(xlabel=first, ylabel=second)
    return [
        _encode(figure, "Each cheap level against a costlier one, at the same points")
    ]


def picture_held_out(answers: Answers) -> Sequence[Picture]:
    """Return predictions against held-out runs, if the estimates use a surrogate."""
    pairs = list(hold_out(answers, 0).items())[-_MAX_LEVELS:]
    if not pairs:
        return []
    report = answers.report
    figure, panels = _create_panels(len(pairs), 2.8)
    for panel, (level, pair) in zip(panels, pairs):
        draw_held_out(panel, pair, report.level_names[level], _get_first_label(report))
    return [_encode(figure, "Predictions against runs that were held out")]


def picture_convergence(report: Report) -> Sequence[Picture]:
    """Return the estimate against the cost, if the study had several batches."""
    if len(report.history) < 2:
        return []
    figure, (panel,) = _create_panels(1)
    draw_convergence(panel, report)
    return [_encode(figure, "The estimate and its interval, against the cost")]
