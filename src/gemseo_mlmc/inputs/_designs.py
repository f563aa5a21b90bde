"""Nested training designs, from GEMSEO's DOE factory."""

from __future__ import annotations

import itertools
import json
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import openturns as ot
from pydantic import BaseModel
from scipy.stats import qmc

from gemseo_mlmc._gemseo import (
    DOELibraryFactory,
    get_doe_settings_class,
    sample_unit_cube,
)
from gemseo_mlmc._gemseo._names import get_attribute
from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.inputs._streams import Stream


def name_doe(doe: Any) -> Any:
    """Return a DOE's settings as its name and their JSON, which the origin of its runs holds."""
    if not isinstance(doe, BaseModel):
        return doe
    given = doe.model_dump(mode="json", include=doe.model_fields_set - {"n_samples"})
    options = quote(json.dumps(given, sort_keys=True), safe="") if given else ""
    return f"{get_attribute(doe, 'target_class_name')}?{options}".removesuffix("?")


def check_doe_name(name: str) -> None:
    """Check that a DOE algorithm exists and takes a number of points."""
    algo_name = name.partition("?")[0]
    factory = DOELibraryFactory()
    if not factory.is_available(algo_name):
        raise ValueError(
            describe_unknown("DOE algorithm", algo_name, factory.algorithms)
        )
    if "n_samples" not in get_doe_settings_class(algo_name).model_fields:
        msg = f'The DOE algorithm "{algo_name}" takes no number of points: use another.'
        raise ValueError(msg)


def name_design(prefix: str, algo_name: str, sizes: Sequence[int]) -> str:
    """Return the name of a design whose first points, for each size, fill the space."""
    distinct = sorted({size for size in sizes if size}, reverse=True)
    return f"{prefix}/design/{algo_name}/{'-'.join(map(str, distinct))}"


@interruptible()
def open_design(name: str, space: InputSpace) -> Stream:
    """Return the design that has a name."""
    doe, sizes = name.split("/")[2:]
    algo_name, _, options = doe.partition("?")
    distinct = list(map(int, sizes.split("-")))
    generator = create_generator(name)
    fields = get_doe_settings_class(algo_name).model_fields
    seed = int(generator.integers(1, 2**31))
    seeds = {key: seed for key in ("seed", "random_state") if key in fields}
    settings = seeds | json.loads(unquote(options) or "{}")
    # GEMSEO seeds OpenTURNS' global generator, which belongs to the caller.
    state = ot.RandomGenerator.GetState()
    try:
        unit = sample_unit_cube(
            algo_name, space.dimension, n_samples=distinct[0], **settings
        )
    finally:
        ot.RandomGenerator.SetState(state)
    # A factorial design has its own size, and points on faces that may be at infinity.
    unit = np.clip(unit[: distinct[0]], 1e-6, 1 - 1e-6)
    filling = generator.random((distinct[0] - len(unit), space.dimension))
    unit = np.vstack([unit, filling])
    for outer, inner in itertools.pairwise(distinct):
        unit[:outer] = _put_best_first(unit[:outer], inner, generator)
    return Stream(name, space.from_unit(unit))


def _put_best_first(unit: Array, size: int, generator: np.random.Generator) -> Array:
    """Return the best of some random permutations, by the discrepancy of its first points."""
    n_trials = int(np.clip(2e7 // (size**2 * unit.shape[1]), 1, 50))
    shuffles = (generator.permutation(unit) for _ in range(n_trials))
    return min(shuffles, key=lambda shuffle: qmc.discrepancy(shuffle[:size]))
