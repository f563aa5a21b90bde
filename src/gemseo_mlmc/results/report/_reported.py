"""The figures that finished studies reported, which a store keeps as they were.

A loaded result is computed again from its runs, so another release may give others.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from gemseo_mlmc._messages import mute_warnings
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.results.report._numbers import format_number
from gemseo_mlmc.results.report._wording import Names, Request, capitalize, name_history
from gemseo_mlmc.runs._store import Store

Record = dict[str, Any]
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


def _create_figure(name: str, component: int, numbers: Sequence[float]) -> Record:
    return {"name": name, "component": component, **dict(zip(_NUMBERS, numbers))}


def _list_optimum(optimum: Mapping[str, Any]) -> list[Record]:
    """Return the design, the objective and the constraints of an optimisation."""
    figures = [
        _create_figure(f"Design {label}", index, [value, 0.0, value, value])
        for name, values in optimum.get("design", {}).items()
        for index, (label, value) in enumerate(
            zip(name_columns({name: len(values)}), values)
        )
    ]
    for row in optimum.get("rows", ()):
        value, lower, upper = row["value"], row["lower"], row["upper"]
        numbers = value, (upper - lower) / 4, lower, upper
        figures.append(
            _create_figure(f"{row['role'].title()} {row['label']}", 0, numbers)
        )
    return figures


def create_record(result: Any, study: int | None = None) -> Record:
    """Return the optimum of a result, its tuned statistic, its means and its deviations."""
    report = result._report
    tuned = report.statistic, report.statistic_arguments
    requests: list[Request] = [("mean", {}), ("standard_deviation", {})]
    is_short = sum(report.output_sizes.values()) <= _MAX_TUNED
    is_joint = tuned[0] == "joint_probability" or tuned[1].get("system")
    if tuned not in requests and (is_short or is_joint or tuned[0] == "variance"):
        requests.insert(0, tuned)
    figures = _list_optimum(report.optimum)
    names = Names(report.output_sizes, axes=report.axes)
    for request in requests:
        with mute_warnings():
            estimates = result.estimate(request[0], **request[1])
        for output, one in estimates.items():
            columns = one.value, one.standard_error, *one.compute_confidence_interval()
            for index, row in enumerate(np.transpose(columns)[:_MAX_KEPT]):
                name = capitalize(names.describe(request, output, index))
                figures.append(_create_figure(name, index, row.tolist()))
    return {
        "study": study,
        "release": get_release(),
        "algorithm": report.algo_name,
        "cost": report.cost,
        "figures": figures,
    }


def read_records(store: Store) -> list[Record]:
    """Return what a store has reported, the oldest first.

    Up to 0.3.0, it kept only the last optimum, and an estimate after each batch.
    """
    records, result = store.get("reported", []), store.get("result") or {}
    known, earlier = {record["study"] for record in records}, []
    for study in store.get_studies():
        if study.number in known or not study.state.get("is_finished"):
            continue
        figures = []
        if study.settings.get("formulation"):
            if result.get("study") == study.number:
                figures = _list_optimum(result["report"]["optimum"])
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
    return earlier + records


def _agree(figures: Sequence[Record], others: Sequence[Record]) -> bool:
    """Tell whether two results have the same figures, to a tenth of their errors."""
    if [one["name"] for one in figures] != [one["name"] for one in others]:
        return False
    new, old = (
        np.array([[one[key] for key in _NUMBERS] for one in table], float)
        for table in (figures, others)
    )
    slack = np.nan_to_num(old[:, 1:2], posinf=0) / 10
    return bool(np.isclose(new, old, 1e-12, slack, equal_nan=True).all())


def describe_records(records: Sequence[Record], result: Any = None) -> list[Block]:
    """Return the table of reported figures, each beside its later values.

    Args:
        records: What a store has reported.
        result: A result whose figures come last; there is no table if they are the only ones.
    """
    shown = list(records[-_MAX_RECORDS:])
    if shown and result is not None:
        now = create_record(result)
        if not _agree(now["figures"], shown[-1]["figures"]):
            shown.append({**now, "release": f"{now['release']}, now"})
    if len(shown) <= (result is not None):
        return []
    groups: dict[str, list[list[str]]] = {}
    for record in shown:
        origin = record["release"], f"{record['algorithm']}, cost {record['cost']:.4g}"
        for figure in record["figures"]:
            if figure["component"] < _MAX_COMPONENTS:
                value, lower, upper = (
                    format_number(figure[key], figure["standard_error"] / 10, 2)
                    for key in ("value", "lower", "upper")
                )
                interval = f"{lower} to {upper}" * (lower != upper)
                rows = groups.setdefault(figure["name"], [])
                rows.append([figure["name"] * (not rows), *origin, value, interval])
    return [
        "The store keeps these figures as they were reported."
        + f" The last {_MAX_RECORDS} results of {len(records)} are shown."
        * (len(records) > _MAX_RECORDS),
        Table(
            ["Figure", "Release", "Study", "Value", "95% interval"],
            [row for rows in groups.values() for row in rows],
            3,
        ),
    ]
