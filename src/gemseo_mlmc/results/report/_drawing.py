"""The drawings that the plots and the report share, each on panels that it is given."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.results._failure_regions import (
    NamedTail,
    get_inputs,
    locate_regions,
    measure_importance,
)
from gemseo_mlmc.results.report._distributions import compute_distribution, compute_tail
from gemseo_mlmc.results.report._view import View, list_components
from gemseo_mlmc.results.report._wording import name_history

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
RED = "#D55E00"

MAX_MARKERS = 300
_MAX_LABEL = 60

_COLOURS = BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000"
_STYLES = "-", "--", ":", "-."

_TICKS = np.array([1e-5, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1 - 1e-5])


def literal(name: str) -> str:
    """Keep matplotlib from reading a name as a formula, or losing a panel to its length."""
    name = name if len(name) <= _MAX_LABEL else f"{name[: _MAX_LABEL - 3]}..."
    return re.sub(r"[\x00-\x1f]", " ", name).replace("$", r"\$")


def add_grid(panel: Axes) -> None:
    """Put a light grid behind a panel."""
    panel.grid(color="0.9")
    panel.set_axisbelow(True)


def draw_distribution(
    panel: Axes, view: View, column: int, strip: Axes | None = None
) -> None:
    """Draw a distribution function, and on ``strip`` its band minus the estimate."""
    thresholds, (value, *bounds) = compute_distribution(view.answers, column)
    label = literal(view.names.title(*view.name_column(column)))
    panel.fill_between(thresholds, *bounds, color=BLUE, alpha=0.25, label="95% band")
    panel.plot(thresholds, value, color=BLUE, label="Estimate")
    panel.set(xlabel=label, ylabel="Probability at or below")
    if strip is not None:
        panel.legend()
        strip.fill_between(thresholds, *(bounds - value), color=BLUE, alpha=0.25)
        strip.axhline(0, color=BLUE)
        strip.set(xlabel=label, ylabel="95% band, less the estimate")


def draw_convergence(panel: Axes, view: View) -> None:
    """Draw the tuned statistic of the first output against the cost."""
    record = view.record
    cost, value, _, lower, upper = np.transpose(record.history)
    tuned = {
        "statistic": record.statistic,
        "statistic_arguments": record.statistic_arguments,
    }
    label, unit = name_history(view.names, {**record.settings, **tuned})
    panel.fill_between(cost, lower, upper, color=BLUE, alpha=0.2, label="95% interval")
    panel.plot(cost, value, "o-", color=BLUE, markersize=3, label="Estimate")
    panel.set(
        xscale="log" if cost[-1] > 20 * cost[0] > 0 else "linear",
        xlabel=f"Cost, in runs of {literal(view.cost_unit)}",
        ylabel=literal(label + (f" ({unit})" if unit else "")),
    )
    panel.legend()


def draw_pair(panel: Axes, pair: Array, xlabel: str, ylabel: str) -> None:
    """Draw two series of values against each other, with the line of equality."""
    panel.plot(*pair[:, :MAX_MARKERS], ".", color=BLUE, alpha=0.6)
    panel.axline((pair[0, 0], pair[0, 0]), slope=1, color=ORANGE, linestyle="--")
    panel.set(xlabel=xlabel, ylabel=ylabel)


def draw_tail(panel: Axes, view: View, tail: NamedTail) -> None:
    """Draw the probability of passing a threshold, on both sides of a limit."""
    sample = view.answers.emulator.reader.get_sample(tail.limit)
    x, (value, *bounds) = compute_tail(sample)
    limit = sample.tail
    place = 0.0
    label = "Margin past the limits, in standard deviations"
    side = "above"
    if len(limit.components) == 1:
        place = limit.thresholds[0]
        x = place + x * limit.signs[0] * sample.scales
        label = literal(view.names.title(*view.name_column(limit.components[0])))
        side = "above" if limit.signs[0] > 0 else "below"
    panel.fill_between(x, *bounds, color=BLUE, alpha=0.25, label="95% band")
    panel.plot(x, value, color=BLUE, label="Emulator")
    panel.axvline(place, color=RED, label="Quantile" if limit.probability else "Limit")
    shown = [value, bounds[1]]
    if not limit.has_excess:
        # The result may rest on a sample, or allow for crashes, unlike this curve.
        ends = view.read_one(tail.query, tail.output, tail.component).figures
        xs = ends if limit.probability else [place] * 3
        ys = [limit.probability] * 3 if limit.probability else ends
        panel.plot(xs[1:], ys[1:], "k-", linewidth=2)
        panel.plot(xs[0], ys[0], "ko", label="Result, with its interval")
        shown.append(np.array(ys))
    heights = np.concatenate(shown)
    heights = heights[heights > 1e-14] if heights.max() > 1e-14 else np.array([1e-12])
    panel.set_ylim(heights.min() / 3, min(3 * heights.max(), 1.1))
    panel.set(yscale="log", xlabel=label, ylabel=f"Probability at or {side}")
    panel.legend(fontsize="small")


def draw_limit(panel: Axes, view: View, tail: NamedTail) -> None:
    """Draw a limit and the reference's runs, in the two inputs that matter most.

    The limit is cut through the most likely failing point; the runs are projected.
    """
    answers = view.answers
    record = view.record
    sample = answers.emulator.reader.get_sample(tail.limit)
    limit = sample.tail
    coordinates = sample.posterior.coordinates
    found = locate_regions(sample)
    dimension = coordinates.space.dimension
    # With no failing point, the nearest miss tells which inputs matter.
    parts = found or [(1.0, sample.normals[sample.margins.argmax()])]
    importance = np.sum([s * measure_importance(sample, p) for s, p in parts], axis=0)
    axes = np.argsort(-importance)[:2]
    reach = max(4.7, 1 + max(np.abs(point).max() for _, point in parts))
    ticks = np.linspace(-reach, reach, 61)
    normals = np.tile(parts[0][1], (len(ticks) ** len(axes), 1))
    normals[:, axes] = np.reshape(np.meshgrid(*[ticks] * len(axes)), (len(axes), -1)).T
    margins = sample.measure(normals)
    grid = get_inputs(sample, normals)
    inputs, outputs = answers.evidence.stack(-1, sample.components)
    if record.section:
        # The runs of an optimisation are at other designs, which have other limits.
        inputs = np.empty((0, dimension))
        outputs = outputs[:0]
    variables = list_components(record.input_sizes)
    names = [literal(view.names.title(*variables[axis])) for axis in axes]
    run_margins = limit.measure(outputs.T, sample.scales)[0]
    if dimension == 1:
        panel.plot(grid[:, 0], margins, color=BLUE, label="Emulator")
        panel.axhline(0, color=RED, label="Limit")
        runs = np.column_stack([inputs, run_margins])
        names.append("Margin past the limit, in standard deviations")
    else:
        runs = inputs[:, axes]
        if margins.min() < 0 < margins.max():
            cut = np.vstack([grid[:, axes].T, margins]).reshape(3, len(ticks), -1)
            panel.contourf(*cut, [0, margins.max()], colors=RED, alpha=0.15)
            panel.contour(*cut, [0], colors=RED)
            panel.plot([], [], color=RED, label="Limit")
    for mask, style, colour, label in (
        (run_margins < 0, ".", BLUE, "Run within the limit"),
        (run_margins >= 0, "x", RED, "Run past the limit"),
    ):
        if mask.any():
            panel.plot(*runs[mask][:MAX_MARKERS].T, style, color=colour, label=label)
    if found:
        points = get_inputs(sample, np.array([point for _, point in found]))
        places = (
            points[:, axes].T if dimension > 1 else (points[:, 0], 0 * points[:, 0])
        )
        panel.plot(*places, "k*", markersize=11, label="Most likely failure")
    panel.set(xlabel=names[0], ylabel=names[1])
    # Beyond the grid, the failing side would seem to end.
    for name, values in zip(("xlim", "ylim"), grid[:, axes].T):
        if len(np.unique(values)) > 12:
            panel.set(**{name: (values.min(), values.max())})
    for side, axis in zip((panel.xaxis, panel.yaxis), axes):
        if labels := view.names.categories.get(variables[axis][0]):
            side.set_ticks(range(len(labels)), [literal(str(k)) for k in labels])
    panel.legend(
        fontsize="small",
        ncols=2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
    )


def draw_estimates(
    panel: Axes, x: Array, estimates: Mapping[str, Estimate], first_style: int = 0
) -> None:
    """Draw statistics against an axis, each with its pointwise 95% intervals."""
    for rank, (label, estimate) in enumerate(estimates.items(), first_style):
        colour = _COLOURS[rank % len(_COLOURS)]
        style = _STYLES[rank % len(_STYLES)]
        bounds = estimate.compute_confidence_interval()
        panel.fill_between(x, *bounds, color=colour, alpha=0.2, linewidth=0)
        panel.plot(x, estimate.value, style, color=colour, label=label)
    panel.legend()


def draw_mean(panel: Axes, x: Array, mean: Estimate) -> None:
    """Draw a mean against an axis, with the band that holds everywhere at once."""
    band = mean.compute_confidence_band()
    label = "95% band of the whole mean"
    panel.plot(x, mean.value, color=BLUE, label="Mean")
    panel.fill_between(x, *band, color=BLUE, alpha=0.3, linewidth=0, label=label)
    panel.legend()


def draw_measured(panel: Axes, space: InputSpace, column: int) -> None:
    """Draw a measured input on normal probability paper, which opens up its tails.

    The band is the pointwise 95% posterior interval of the quantiles. It extends beyond
    the range of the measurements.
    """
    law = space.marginals[column].distribution
    values = np.sort(law.values)
    n = len(law.values)
    scores = np.linspace(1, -1, 121) * ndtri(min(1e-3, 0.2 / n))
    drawn = [np.interp(ndtr(scores), levels, law.quantiles) for levels in law.levels]
    low, middle, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
    # Blom's plotting positions; a large sample is thinned evenly in normal scores.
    positions = ndtri((np.arange(n) + 0.625) / (n + 0.25))
    spread = np.linspace(positions[0], positions[-1], MAX_MARKERS)
    shown = (
        np.unique(positions.searchsorted(spread)) if n > MAX_MARKERS else slice(None)
    )
    label = f"{n:,} measurements"
    panel.plot(values[shown], positions[shown], ".", color=RED, zorder=3, label=label)
    panel.plot(middle, scores, color=BLUE, label="fitted law")
    panel.fill_betweenx(
        scores, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
    )
    panel.set_yticks(ndtri(_TICKS), [f"{100 * level:g}%" for level in _TICKS])
    panel.set_ylim(scores[0], scores[-1])
    panel.set_ylabel("Chance of a lower value")
    panel.legend(loc="best", fontsize="small")
