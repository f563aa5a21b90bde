"""The figures that finished studies reported, which a store keeps as they were.

A loaded result is computed again from its runs, so another release may give others.
"""

from __future__ import annotations

from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np

from gemseo_mlmc._agreement import agree
from gemseo_mlmc._messages import mute_warnings
from gemseo_mlmc.functionals._catalog import Query
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.functionals._optimum import Optimum
from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.results.report._numbers import format_number
from gemseo_mlmc.results.report._wording import Names, capitalize, name_history
from gemseo_mlmc.runs._store import Store

Figures = dict[str, Any]
"""The figures of one result, as plain data; doc/store_format.rst describes them."""

_EARLIER = "0.3.0 or earlier"

_MAX_KEPT = 1000
"""The number of components that are kept of an output."""

_MAX_TUNED = 16
"""With more components, a tail of each would take longer to estimate than many studies."""

_MAX_COMPONENTS = 4
_MAX_RECORDS = 5
_NUMBERS = "value", "standard_error", "lower", "upper"


def get_release() -> str:
    """Return the version of this package."""
    return metadata.version("gemseo-mlmc")


def _create_figure(name: str, component: int, numbers: Sequence[float]) -> Figures:
    return {"name": name, "component": component, **dict(zip(_NUMBERS, numbers))}


def _list_optimum(optimum: Optimum | None) -> list[Figures]:
    """Return the design, the objective and the constraints of an optimisation."""
    if optimum is None:
        return []
    figures = [
        _create_figure(f"Design {label}", index, [value, 0.0, value, value])
        for name, values in optimum.design.items()
        for index, (label, value) in enumerate(
            zip(name_columns({name: len(values)}), values)
        )
    ]
    for row in optimum.rows:
        numbers = row.value, (row.upper - row.lower) / 4, row.lower, row.upper
        figures.append(_create_figure(f"{row.role.title()} {row.label}", 0, numbers))
    return figures


def collect_figures(result: Any, study: int | None = None) -> Figures:
    """Return the optimum of a result, its tuned statistic, its means and its deviations."""
    record = result._record
    tuned = record.tuned
    queries: list[Query] = [("mean", {}), ("standard_deviation", {})]
    is_short = sum(record.output_sizes.values()) <= _MAX_TUNED
    is_joint = tuned[0] == "joint_probability" or tuned[1].get("system")
    if tuned not in queries and (is_short or is_joint or tuned[0] == "variance"):
        queries.insert(0, tuned)
    figures = _list_optimum(record.optimum)
    names = Names(record.output_sizes, axes=record.axes)
    for query in queries:
        with mute_warnings():
            estimates = result.estimate(query[0], **query[1])
        for output, one in estimates.items():
            columns = one.value, one.standard_error, *one.compute_confidence_interval()
            for index, row in enumerate(np.transpose(columns)[:_MAX_KEPT]):
                name = capitalize(names.describe(query, output, index))
                figures.append(_create_figure(name, index, row.tolist()))
    return {
        "study": study,
        "release": get_release(),
        "algorithm": record.algo_name,
        "cost": record.cost,
        "figures": figures,
    }


def read_figures(store: Store) -> list[Figures]:
    """Return what a store has reported, the oldest first.

    Up to 0.3.0, it kept only the last optimum, and an estimate after each batch.
    """
    entries = store.get("reported", [])
    result = store.get("result") or {}
    known = {entry["study"] for entry in entries}
    earlier = []
    for study in store.get_studies():
        if study.number in known or not study.state.get("is_finished"):
            continue
        figures = []
        if study.settings.get("formulation"):
            if result.get("study") == study.number:
                figures = _list_optimum(Optimum.restore(result["report"]["optimum"]))
        elif study.batches and study.batches[-1].estimate:
            sizes = store.get("problem")["output_sizes"]
            name = name_history(Names(sizes), study.settings)[0]
            if max(sizes.values()) > 16 and not study.goal[1]:
                # Those releases followed an inner component of so long a vector.
                name = name.replace("[0]", " (one component)")
            figures = [_create_figure(name, 0, study.batches[-1].estimate)]
        if figures:
            earlier.append(
                {
                    "study": study.number,
                    "release": _EARLIER,
                    "algorithm": study.algorithm,
                    "cost": study.batches[-1].cost,
                    "figures": figures,
                }
            )
    return earlier + entries


def _agree(figures: Sequence[Figures], others: Sequence[Figures]) -> bool:
    """Tell whether two results have the same figures, to a tenth of their errors."""
    if [one["name"] for one in figures] != [one["name"] for one in others]:
        return False
    new = np.array([[one[key] for key in _NUMBERS] for one in figures], float)
    old = np.array([[one[key] for key in _NUMBERS] for one in others], float)
    slack = np.nan_to_num(old[:, 1:2], posinf=0) / 10
    return agree(new, old, 1e-12, slack)


def describe_figures(entries: Sequence[Figures], result: Any = None) -> list[Block]:
    """Return the table of reported figures, each beside its later values.

    Args:
        entries: What a store has reported.
        result: A result whose figures come last; there is no table if they are the only ones.
    """
    shown = list(entries[-_MAX_RECORDS:])
    if shown and result is not None:
        now = collect_figures(result)
        if not _agree(now["figures"], shown[-1]["figures"]):
            shown.append({**now, "release": f"{now['release']}, now"})
    if len(shown) <= (0 if result is None else 1):
        return []
    groups: dict[str, list[list[str]]] = {}
    for entry in shown:
        origin = entry["release"], f"{entry['algorithm']}, cost {entry['cost']:.4g}"
        for figure in entry["figures"]:
            if figure["component"] < _MAX_COMPONENTS:
                precision = figure["standard_error"] / 10
                value = format_number(figure["value"], precision, 2)
                lower = format_number(figure["lower"], precision, 2)
                upper = format_number(figure["upper"], precision, 2)
                interval = f"{lower} to {upper}" if lower != upper else ""
                rows = groups.setdefault(figure["name"], [])
                rows.append(["" if rows else figure["name"], *origin, value, interval])
    text = "The store keeps these figures as they were reported."
    if len(entries) > _MAX_RECORDS:
        text += f" The last {_MAX_RECORDS} results of {len(entries)} are shown."
    header = ["Figure", "Release", "Study", "Value", "95% interval"]
    return [text, Table(header, [row for rows in groups.values() for row in rows], 3)]
