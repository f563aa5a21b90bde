"""What a store knows of a problem, and whether it is the one at hand."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel
from scipy.special import ndtr

from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._limit import Meshes
from gemseo_mlmc.functionals._curves import find_other_axis
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.inputs._fields import describe_fields
from gemseo_mlmc.inputs._laws import describe_space, probe_space, restore_space
from gemseo_mlmc.runs._database import StoreMismatchError
from gemseo_mlmc.runs._store import to_json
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


def _list_formulas(context: Context) -> dict[str, str]:
    """Return the whole text of the derived outputs that a study file defines."""
    derived = context.hierarchy.derived.items()
    return {name: one.definition for name, one in derived if hasattr(one, "definition")}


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
        "fields": describe_fields(space),
        "derived": list(hierarchy.derived),
        "formulas": _list_formulas(context),
        "is_open_ended": hierarchy.is_open,
        "levels": levels + stored.get("levels", [])[len(levels) :],
        **describe_labels(context),
    }


def _find_other_laws(context: Context, stored: dict[str, Any]) -> Array | bool:
    """Return a mask of the inputs whose law differs, even in a rare label or a far tail."""
    laws = stored.get("laws")
    if not laws or to_json(laws) == to_json(describe_space(context.space)):
        return False
    space = restore_space(dict(stored["inputs"]), laws)
    levels = ndtr(np.linspace(-5, 5, 201))
    mask = np.zeros(context.space.dimension, bool)
    for column, pair in enumerate(
        zip(space.marginals, context.space.marginals) if space else ()
    ):
        old, new = (one.compute_quantiles(levels) for one in pair)
        # A store may have only a table of a law's quantiles.
        mask[column] = not np.allclose(old, new, 1e-3, 1e-3 * np.ptp(new[80:-80]))
        if pair[1].is_discrete:
            chances = [one.compute_levels(new) for one in pair]
            mask[column] |= pair[0].is_discrete and not np.allclose(
                chances[0], chances[1], 0, 1e-9
            )
    return mask


def find_other_space(context: Context, stored: dict[str, Any]) -> str:
    """Return how the uncertain space of a stored problem differs, or nothing."""
    space = context.space
    theirs = name_columns(dict(stored["inputs"]))
    ours = name_columns(space.sizes)
    if theirs != ours:
        return f"another uncertain space: its inputs are {quote(theirs)}, not {quote(ours)}"
    if stored.get("fields", {}) != describe_fields(space):
        return "another uncertain space: its random fields differ"
    for name, labels in list_stored_labels(stored).items():
        if tuple(labels) != space.labels.get(name):
            return f'another uncertain space: "{name}" has the labels {quote(labels)}'
    probes = probe_space(space)
    tolerances = 1e-7 * np.ptp(probes, 0) + 1e-14 * np.abs(probes)
    differs = (np.abs(stored["probes"] - probes) > tolerances).any(0)
    differs |= _find_other_laws(context, stored)
    if differs.any():
        names = quote(np.array(ours)[differs][:10])
        return f"another uncertain space: the distribution of {names} differs"
    return ""


def find_difference(context: Context, stored: dict[str, Any]) -> str:
    """Return how a stored problem differs, or nothing."""
    hierarchy = context.hierarchy
    if difference := find_other_space(context, stored):
        return difference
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
    if stored and (difference := find_difference(context, stored)):
        raise StoreMismatchError(path, difference)


def check_derived(context: Context, stored: dict[str, Any] | None, path: Path) -> None:
    """Refuse a store whose derived outputs came from other functions."""
    hierarchy = context.hierarchy
    if formulas := (stored or {}).get("formulas"):
        # A formula sees the curves as the solver wrote them, which a store does not have.
        if formulas != _list_formulas(context):
            raise StoreMismatchError(path, "other formulas")
        return
    count = len(context.hierarchy.derived)
    for key, series in context.table.series.items() if count else ():
        inputs, old = context.table.get_block(key, len(series))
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
