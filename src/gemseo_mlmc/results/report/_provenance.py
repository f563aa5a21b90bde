"""What it takes to do a study again: its inputs' laws, its settings and the versions."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from datetime import date
from importlib import metadata
from itertools import combinations
from textwrap import shorten
from typing import Any

import numpy as np

from gemseo_mlmc.inputs._assembly import name_law
from gemseo_mlmc.inputs._copulas import MixtureCopula
from gemseo_mlmc.inputs._space import Marginal
from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.results.report._numbers import enumerate_words, format_rough
from gemseo_mlmc.results.report._view import View, list_components

_PACKAGES = ("gemseo-mlmc", "gemseo", "numpy", "scipy", "openturns")
_MAX_TEXT = 400
_MAX_PAIRS = 20

_SHOWN_ELSEWHERE = ("n_rows", "formulation", "axes", "units")


def _name_law(marginal: Marginal) -> str:
    if category := marginal.category:
        chances = zip(category.labels, category.probabilities)
        return ", ".join(f"{label} {100 * chance:.4g}%" for label, chance in chances)
    is_constant = not marginal.get_moments()[1]
    return "a constant" if is_constant else name_law(marginal.distribution)


def _describe_dependence(view: View) -> list[Block]:
    space = view.uncertain_space
    if space.copula is None:
        return ["The uncertain inputs are independent."] if len(view.inputs) > 1 else []
    mixture = MixtureCopula.from_openturns(space.copula)
    if mixture is None:
        return [f"The inputs have the copula {shorten(str(space.copula), _MAX_TEXT)}."]
    labels = [view.names.label(*key) for key in list_components(space.sizes)]
    groups = [m.is_measured and m.distribution.entry["group"] for m in space.marginals]
    rows = []
    for i, j in combinations(range(len(labels)), 2):
        if groups[i] and groups[i] == groups[j]:
            rows.append([f"{labels[i]} and {labels[j]}", "as measured together"])
        elif abs(correlation := mixture.covariances[0][i, j]) > 1e-9:
            is_common = len(set(mixture.covariances[:, i, j])) == 1
            text = f"{correlation:.3g}" if is_common else "a mixture"
            rows.append([f"{labels[i]} and {labels[j]}", text])
    n_hidden = len(rows) - _MAX_PAIRS
    return [
        Table(["Dependent inputs", "Correlation of normal scores"], rows[:_MAX_PAIRS]),
        f"{n_hidden} more pairs are dependent." if n_hidden > 0 else "",
    ]


def _describe_design(view: View) -> list[Block]:
    """Return the design variables, which the runs cover as if they were random."""
    if not (view.record.optimum and view.record.section):
        return []
    design = view.record.optimum.design
    wiring = view.record.section.wiring
    rows = []
    assert view.answers.space is not None
    inputs = list_components(wiring.design_sizes)
    for (name, index), marginal in zip(inputs, view.answers.space.marginals):
        ends = marginal.compute_quantiles(np.array([1e-15, 1 - 1e-15])).round(12)
        sign, other = wiring.tolerances.get(name, ("", ""))
        rows.append(
            [
                view.names.title(name, index),
                {"": "none", "+": "plus {}", "*": "times (1 + {})"}[sign].format(other),
                "{:.4g} to {:.4g}".format(*ends),
                f"{design[name][index]:.6g}",
            ]
        )
    return [
        Table(["Design variable", "Tolerance", "Range of the runs", "Found"], rows, 2)
    ]


def describe_inputs(view: View) -> list[Block]:
    """Return the design variables, and the laws of the uncertain inputs."""
    if view.answers.space is None:
        return ["These runs came without their distribution."]
    space = view.uncertain_space
    fields = space.fields
    rows = []
    for key, law in zip(list_components(space.sizes), space.marginals):
        if key[0] in fields and not law.field:
            continue
        title = view.names.title(*key)
        suffix = ""
        if law.field:
            title = view.names.title(key[0])
            suffix = f" at each point of a {law.field}"
            law = Marginal(law.field.law)
        name = shorten(_name_law(law) + suffix, _MAX_TEXT)
        cells = [
            "" if law.category else format_rough(x, "", 5) for x in law.get_moments()
        ]
        rows.append([title, name, *cells])
    return [
        *_describe_design(view),
        Table(["Input", "Law", "Mean", "Deviation"], rows, 2),
        *_describe_dependence(view),
    ]


def _write(value: Any) -> str:
    """Return a setting as a reader would write it."""
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {_write(item)}" for key, item in value.items())
    if isinstance(value, (list, tuple, np.ndarray)):
        return ", ".join(map(_write, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def sign_off(view: View) -> list[Block]:
    """Return what a signature covers: the date, the release, the commands and the files."""
    record = view.record
    commands = enumerate_words(
        [f"`{line}`" for line in dict.fromkeys(record.commands.values())], 2
    )
    files = [f"{name} ({digest[:12]})" for name, digest in record.files.items()]
    text = (
        f"Written on {date.today()} with gemseo-mlmc {metadata.version('gemseo-mlmc')}."
    )
    if commands:
        text += f" The solver's command is {shorten(commands, _MAX_TEXT)}."
    if files:
        text += f" The files, with the start of their SHA-256, are {enumerate_words(files, 8)}."
    line = "_" * 22
    return [text, f"Checked by {line}  Date {line[:12]}  Signature {line}"]


def describe_settings(view: View) -> list[Block]:
    """Return the settings that were given or that matter, and the versions."""
    record = view.record
    settings = {
        "algo_name": record.algo_name,
        **{k: x for k, x in zip(("budget", "rmse", "relative_rmse"), record.goal) if x},
        **record.settings,
    }
    rows = [
        [name, shorten(text, _MAX_TEXT)]
        for name, value in settings.items()
        if value is not None
        and name not in _SHOWN_ELSEWHERE
        and (text := _write(value))
    ]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    return [
        Table(["Setting", "Value"], rows, 2),
        Table(["File", "SHA-256"], list(map(list, record.files.items())), 2)
        if record.files
        else "",
        (
            "The same models, settings, costs and batch size give the same runs; a study that "
            "reused runs needs those too. The command gemseo-mlmc export lists a store's runs."
            if record.settings
            else ""
        ),
        f"Written with {versions} and Python {platform.python_version()}.",
    ]
