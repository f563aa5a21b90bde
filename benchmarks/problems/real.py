"""Real solvers' runs, which others made and which a benchmark reads from a folder.

``naca0012.csv`` and ``onera-m6.csv`` are from Paul Constantine and co-authors'
github.com/paulcon/as-data-sets. ``nasa-grid-studies.csv`` has the columns ``case``, ``code``,
``quantity``, ``h`` and ``value``, from NASA Langley's Turbulence Modeling Resource.
"""

from hashlib import sha256

import pandas as pd

TABLES = {
    "design": [("naca0012", "Lift"), ("onera-m6", "Drag")],
    "report": [("naca0012", "Drag"), ("onera-m6", "Lift")],
}
"""Each half has one output of each solver."""

_HALF_WIDTHS = {"naca0012": 0.01, "onera-m6": 0.05}


def read_table(folder, name):
    """Return the random runs of a solver, its inputs, and the half-width of their uniform law."""
    table = pd.read_csv(folder / f"{name}.csv")
    inputs = [column for column in table if column.startswith("x")]
    # The airfoil's first row is its nominal shape.
    return table[table[inputs].any(axis=1)], inputs, _HALF_WIDTHS[name]


def read_grid_studies(folder, half):
    """Return the flow, the sizes and the values of each study, from the finest mesh.

    The studies of a flow are much alike, so a half has whole flows: every other one, in the
    order of a hash of their names.
    """
    table = pd.read_csv(folder / "nasa-grid-studies.csv").sort_values("h")
    table["flow"] = table.case.str.partition("/")[0]
    flows = sorted(set(table.flow), key=lambda flow: sha256(flow.encode()).digest())
    table = table[table.flow.isin(flows[("design", "report").index(half) :: 2])]
    return [
        (key[0], study.h.to_numpy(), study.value.to_numpy())
        for key, study in table.groupby(["flow", "case", "code", "quantity"])
    ]
