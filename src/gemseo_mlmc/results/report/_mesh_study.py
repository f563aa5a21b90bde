"""The section of a report that a reviewer of grid convergence asks for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.results.report._drawing import BLUE, literal
from gemseo_mlmc.results.report._error_budget import converge
from gemseo_mlmc.results.report._numbers import format_cell, format_number, format_rough
from gemseo_mlmc.results.report._pictures import create_panels, encode
from gemseo_mlmc.results.report._view import MOMENTS, Row, View
from gemseo_mlmc.results.report._wording import capitalize


def _format_order(order: float) -> str:
    if np.isnan(order):
        return "needs three meshes"
    return f"{order:.2f}" if order else "none: the steps do not shrink"


def describe_meshes(view: View, rows: Sequence[Row]) -> list[Block]:
    """Return some statistics against the mesh size, as a grid convergence study has them."""
    if not view.record.meshes:
        return []
    if "thresh" in rows[0].query[1]:
        # A probability is far from linear in the mesh's error, so it seldom shows the order.
        output, index, _ = view.find_component(rows[0])
        rows = [*rows[:2], view.read(MOMENTS[0], output)[output][index]]
    figure, panels = create_panels(len(rows))
    columns = {}
    for panel, row in zip(panels, rows):
        found = converge(view, row)
        k = row.position
        unit = view.names.get_unit(row.query, row.output)
        title = capitalize(view.names.describe(*row.about)) + (
            f" ({unit})" if unit else ""
        )
        sizes = found.mesh_sizes
        values = found.values[:, k]
        values = values.clip(0, 1) if "thresh" in row.query[1] else values
        panel.plot(sizes, values, "o-", color=BLUE, label="On each mesh")
        panel.plot([0, 0], row.figures[1:], "k_-", label="95% interval of the limit")
        if not row.bias:
            panel.plot(0, row.value, "ko")
        panel.set(xlabel="Mesh size", title=literal(title))
        index = found.grid_convergence_index[k]
        error = min((row.upper - row.lower) / 4, abs(values[-1] - values[-2]) / 5)
        cells = [format_number(value, error, 2) for value in values]
        relative = (
            f" ({format_rough(100 * index / abs(values[-1]))}%)" if values[-1] else ""
        )
        columns[title] = [
            *cells,
            format_cell(*row.figures),
            _format_order(found.observed_order[k]),
            format_rough(index) + relative if np.isfinite(index) else "none",
        ]
    panels[0].legend(fontsize="small")
    titles = [
        *(f"On the mesh of size {size:.4g}" for size in sizes),
        *("Result (95%)", "Observed order", "Grid convergence index"),
    ]
    return [
        Table(["Figure", *columns], list(zip(titles, *columns.values()))),
        "The observed order and the index are those of ASME V&V 20, for the finest meshes. "
        "The index is an error band about the finest, with a safety factor of "
        f"{1.25 if len(sizes) > 2 else 3}. The result's interval does not use it, but the "
        "steps between the meshes at all the runs.",
        encode(figure, "Each statistic against the mesh size, with the result."),
    ]
