"""What it takes to do a study again: its inputs' laws, its settings and the versions."""

from __future__ import annotations

import platform
from importlib import metadata
from textwrap import shorten

from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.inputs._space import InputSpace, Marginal
from gemseo_mlmc.results._answers import Answers
from gemseo_mlmc.results.report._document import Block, Table
from gemseo_mlmc.runs._store import to_json

_PACKAGES = ("gemseo-mlmc", "gemseo", "numpy", "scipy", "openturns")
_MAX_TEXT = 2000


def _name_law(marginal: Marginal) -> str:
    law = marginal.distribution
    if not marginal.is_scipy:
        return shorten(str(law), _MAX_TEXT)
    named = (f"{key}={value}" for key, value in getattr(law, "kwds", {}).items())
    return (
        f"{law.dist.name}({', '.join([*map(str, getattr(law, 'args', ())), *named])})"
    )


def _describe_space(space: InputSpace) -> list[Block]:
    rows = [
        [name, _name_law(marginal), *(f"{x:.8g}" for x in marginal.get_moments())]
        for name, marginal in zip(name_columns(space.sizes), space.marginals)
    ]
    return [
        Table(["Input", "Distribution", "Mean", "Standard deviation"], rows, 2),
        "The inputs are independent."
        if space.copula is None
        else f"The inputs have the copula {shorten(str(space.copula), _MAX_TEXT)}.",
    ]


def describe_provenance(answers: Answers) -> list[Block]:
    """Return the laws of the inputs, the settings and the versions."""
    report, space = answers.report, answers.space
    settings = {
        "levels": report.level_names,
        "costs of the levels": report.level_costs,
        "sizes of the inputs": report.input_sizes if space is None else None,
        "sizes of the outputs": report.output_sizes,
        "algo_name": report.algo_name,
        **dict(zip(("budget", "rmse", "relative_rmse"), report.goal)),
        **report.settings,
    }
    rows = [
        [name, shorten(to_json(value), _MAX_TEXT)]
        for name, value in settings.items()
        if value is not None and value != "" and name != "n_rows"
    ]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    return [
        *(
            _describe_space(space)
            if space
            else ["These runs came without their distribution."]
        ),
        Table(["Setting", "Value"], rows, 2),
        "The same models, settings, costs and batch size give the same runs; a study that "
        "reused runs needs those too. The command gemseo-mlmc export lists a store's runs."
        * bool(report.settings),
        f"Written with {versions} and Python {platform.python_version()}.",
    ]
