"""What a store knows of a problem, and whether it is the one at hand."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from gemseo_mlmc._messages import quote
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.functionals._curves import find_other_axis
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.inputs._laws import describe_space, probe_space
from gemseo_mlmc.runs._database import StoreMismatchError
from gemseo_mlmc.runs._table import StoredStudy
from gemseo_mlmc.runs.files._cells import list_stored_labels
from gemseo_mlmc.samplers._context import Context

_NOT_IDENTIFYING = {
    *("axes", "units", "derived", "extrapolate", "convergence_order"),
    *("budget", "rmse", "relative_rmse", "batch_size", "store", "enable_progress_bar"),
    *("on_failure", "n_retries", "timeout", "n_processes", "executor", "runs"),
    *("fill_values", "max_time"),
}


def describe_labels(context: Context) -> dict[str, Any]:
    """Return the axes, the units and the meshes, which a stored study may change."""
    return {
        "axes": context.hierarchy.named_axes,
        "units": context.settings.units,
        "meshes": Meshes.describe(context.meshes),
    }


def describe_problem(context: Context, stored: dict[str, Any] | None) -> dict[str, Any]:
    """Return the space, the levels and the outputs, keeping what a store knows already."""
    space = context.space
    hierarchy = context.hierarchy
    stored = stored or {}
    levels = hierarchy.describe()
    return {
        "inputs": list(map(list, space.sizes.items())),
        "probes": stored.get("probes") or probe_space(space).tolist(),
        "laws": stored.get("laws") or describe_space(space),
        "output_sizes": dict(hierarchy.output_sizes),
        "is_open_ended": hierarchy.is_open,
        "levels": levels + stored.get("levels", [])[len(levels) :],
        **describe_labels(context),
    }


def _find_difference(context: Context, stored: dict[str, Any]) -> str:
    space = context.space
    hierarchy = context.hierarchy
    theirs = name_columns(dict(stored["inputs"]))
    ours = name_columns(space.sizes)
    if theirs != ours:
        return f"another uncertain space: its inputs are {quote(theirs)}, not {quote(ours)}"
    for name, labels in list_stored_labels(stored).items():
        if tuple(labels) != space.labels.get(name):
            return f'another uncertain space: "{name}" has the labels {quote(labels)}'
    probes = probe_space(space)
    tolerances = 1e-7 * np.ptp(probes, 0) + 1e-14 * np.abs(probes)
    differs = (np.abs(stored["probes"] - probes) > tolerances).any(0)
    if differs.any():
        names = quote(np.array(ours)[differs][:10])
        return f"another uncertain space: the distribution of {names} differs"
    counts = [
        "an open-ended hierarchy" if is_open else f"{count} levels"
        for is_open, count in (
            (stored["is_open_ended"], len(stored["levels"])),
            (hierarchy.is_open, len(hierarchy)),
        )
    ]
    if counts[0] != counts[1]:
        return f"other levels: it has {counts[0]}, and this study has {counts[1]}"
    if difference := hierarchy.find_difference(stored["levels"]):
        return f"other levels: {difference}"
    sizes = stored["output_sizes"]
    if not sizes:
        return ""
    if name := find_other_axis(stored.get("axes", {}), hierarchy.axes):
        return f'another axis of "{name}"'
    own = hierarchy.list_own(sizes)
    if list(sizes)[len(own) :] != list(hierarchy.derived):
        return f"other derived outputs: its outputs are {quote(sizes)}"
    try:
        hierarchy.check_sizes(own, "the store")
    except ValueError as error:
        return f"other outputs. {str(error).rstrip('.')}"
    return ""


def check_problem(context: Context, stored: dict[str, Any] | None, path: Path) -> None:
    """Refuse a store that was made for another problem."""
    if stored and (difference := _find_difference(context, stored)):
        raise StoreMismatchError(path, difference)


def check_derived(context: Context, path: Path) -> None:
    """Refuse a store whose derived outputs came from other functions."""
    hierarchy = context.hierarchy
    count = len(context.hierarchy.derived)
    for series in context.table.series.values() if count else ():
        inputs, old = series.get_block(len(series))
        if len(inputs):
            new = hierarchy.add_derived(inputs, old[:, :-count])[:, -count:]
            gaps = np.abs(new - old[:, -count:]).max(0)
            if not (is_same := gaps <= 1e-6 * np.abs(new).max(0)).all():
                names = np.array(list(hierarchy.derived))[~is_same]
                raise StoreMismatchError(path, f"another definition of {quote(names)}")


def describe_setting(value: Any) -> Any:
    """Return a setting as JSON that is the same in every process."""
    if isinstance(value, dict):
        return {str(key): describe_setting(item) for key, item in value.items()}
    if isinstance(value, (list, tuple, np.ndarray)):
        return [describe_setting(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, BaseModel):
        # Releases up to 0.2.0 kept the class alone: see has_settings.
        given = {name: getattr(value, name) for name in sorted(value.model_fields_set)}
        return {"class": type(value).__name__, **describe_setting(given)}
    return type(value).__name__


def describe_settings(context: Context) -> dict[str, Any]:
    """Return the settings that identify a study in a store."""
    settings = context.settings
    names = sorted(set(type(settings).model_fields) - _NOT_IDENTIFYING)
    described = {name: describe_setting(getattr(settings, name)) for name in names}
    return {**described, "n_rows": context.n_rows}


def has_settings(study: StoredStudy, context: Context) -> bool:
    """Tell whether a stored study has these settings; a missing one counts as its default."""
    defaults = {
        name: describe_setting(field.get_default(call_default_factory=True))
        for name, field in type(context.settings).model_fields.items()
    }
    return all(
        study.settings.get(name, defaults.get(name))
        in (value, value.get("class", value) if isinstance(value, dict) else value)
        for name, value in describe_settings(context).items()
    )
