"""A statistic against the mesh size, as a study of grid convergence presents it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import create_functionals
from gemseo_mlmc.planning._rates import observe_order
from gemseo_mlmc.results._answers import Answers, Select, keep_all

_SAFETY_FACTORS = {2: 3.0, 3: 1.25}
"""Those of the grid convergence index, by the number of meshes."""

_REFINEMENTS = 1.5, 4.0
"""The least and the greatest ratio of sizes that is advised."""


@dataclass(frozen=True)
class MeshConvergence:
    """A statistic of one output on each mesh. Last axes have the output's size."""

    mesh_sizes: Array
    """From the coarsest mesh to the finest."""

    values: Array
    """The statistic on each mesh, one a row."""

    limit: Estimate
    """What :meth:`~.MultilevelStatistics.estimate` gives."""

    observed_order: Array
    """The order that the three finest values show; NaN with two, 0 if they diverge."""

    pooled_order: float
    """The order behind the limit, from the steps at all the points and from its prior."""

    grid_convergence_index: Array
    """That of ASME V&V 20 for the finest mesh, in the unit of the statistic.

    It is 1.25 times the last step over ``r**p - 1``, for the observed order; with two
    meshes, 3 times, for the theoretical one.
    """

    finer_size: float
    """The size of one more mesh that would bring the mesh's error down to the others."""


def describe_convergence(
    answers: Answers,
    name: str,
    arguments: Mapping[str, Any],
    select: Select = keep_all,
    outputs: Collection[str] = (),
) -> dict[str, MeshConvergence]:
    """Return a statistic of each output against the mesh size."""
    record = answers.record
    if not record.meshes:
        msg = "The study has no meshes: give mesh_size to the reference and to other levels."
        raise ValueError(msg)
    functionals = create_functionals(name, arguments, record.layout)
    reader = answers.emulator.reader
    posterior = answers.posterior
    found = {}
    sizes = np.array(list(posterior.mesh_sizes.values()))
    ratio = sizes[-2] / sizes[-1]
    finest = sizes[-3:]
    for output, answer in answers.get(name, arguments, select, outputs).items():
        limit = answer.estimate
        whole = functionals[output]
        functional = whole[select(np.arange(len(whole)))]
        tables = np.array(
            [reader.at_level(k, -1).tabulate(functional) for k in posterior.mesh_sizes]
        )
        # Only differences are read here, so that the value is the one given everywhere.
        anchor = tables[-1]
        if record.gives_limit:
            anchor = reader.isolate("runs").tabulate(functional)
        values = limit.value + np.median(tables - anchor, axis=-1)
        values = values.clip(*functional.bounds)
        scalars = posterior.list_scalars(np.array(functional.components))
        pooled = [one.limit.convergence.order for one in scalars if one.limit]
        order = float(np.median(pooled or np.nan))
        steps = np.diff(values, axis=0)
        observed = np.full(len(limit.value), np.nan)
        if len(sizes) > 2:
            observed = observe_order(finest, divide(steps[-2], steps[-1]))
        orders = observed if len(sizes) > 2 else record.meshes.order or order
        with np.errstate(divide="ignore", invalid="ignore"):
            index = _SAFETY_FACTORS[len(finest)] * abs(steps[-1]) / (ratio**orders - 1)
        mesh = np.linalg.norm(np.hypot(limit.error_budget["mesh"], limit.bias))
        others = np.linalg.norm(
            [v for k, v in limit.error_budget.items() if k != "mesh"]
        )
        refinement = np.clip(
            (mesh / (others + 1e-150)) ** (1 / max(order, 1)), *_REFINEMENTS
        )
        found[output] = MeshConvergence(
            sizes,
            values,
            limit,
            observed,
            order,
            np.where(steps[-1] != 0, index, 0.0),
            float(sizes[-1] / refinement),
        )
    return found
