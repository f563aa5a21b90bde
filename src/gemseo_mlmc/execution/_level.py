"""A level of fidelity as the user gives it, and which levels are meshes of one model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._gemseo import has_jacobian
from gemseo_mlmc._messages import quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution.command._discipline import get_runner


@dataclass(frozen=True)
class Level:
    """A model, and what is known of it."""

    model: BaseDiscipline | Callable[[Array], Any] | None
    """A GEMSEO discipline, or a function from ``(n, d)`` to ``(n,)`` or ``(n, m)``.

    The columns of a function's argument follow the uncertain space. Its output is named
    ``"y"``, unless it returns a dictionary of such arrays by name.
    In a :class:`.Study`, which runs no model, this can be ``None``.
    """

    cost: float | None = None
    """The cost of one run, in any unit shared by the levels; by default, measured."""

    vectorized: bool = False
    """Whether the model is best given a whole batch at once.

    A discipline then gets each input with the points end to end, as with GEMSEO's
    ``vectorize`` option.
    """

    name: str = ""
    """The name in messages and plots; by default, the model's."""

    known_mean: Mapping[str, Any] | None = None
    """The exact means of some outputs, by name."""

    accept_unconverged: bool | None = None
    """Whether a run counts when an MDA of the discipline stops above its tolerance.

    This is for an MDA that is cut short on purpose. Each run then starts afresh, with no
    warm start, so that its outputs depend on its inputs alone. By default, the reference
    must converge, and a cheaper level that does not is treated so, with one warning.
    """

    mesh_size: float | None = None
    """The size of its cells or time steps, in any unit shared by the levels.

    When the reference and other levels have one, the statistics are those of the limit of
    a zero size, and their intervals hold the error of that extrapolation.
    """

    jacobian: Callable[[Array], Any] | Mapping[str, str] | None = None
    """Where the Jacobian comes from, if not from the discipline's ``linearize``.

    For a function, it is a function from ``(n, d)`` to ``(n, d)`` or ``(n, m, d)``, or to a
    dictionary of these by output. For a discipline or a command, it maps each output to the
    vector output that holds its gradient, in the order of the uncertain space.
    """

    jacobian_cost: float | None = None
    """What the Jacobian at a run's point costs beyond that run, in the unit of ``cost``.

    With it, Auto, a design and a calibration buy Jacobians where they pay.
    """

    points: Mapping[str, Any] | None = None
    """By name, the points at which it takes a :class:`.RandomField`, if not the field's own."""

    def _check_jacobian(self) -> None:
        is_function = callable(self.model) and not isinstance(
            self.model, BaseDiscipline
        )
        kind = Callable if is_function else Mapping
        if self.jacobian is not None and not isinstance(self.jacobian, kind):  # type: ignore[arg-type]
            msg = (
                "jacobian must be a function if the model is one, and else name the outputs "
                f'that hold gradients, as {{"y": "dy"}}; got {self.jacobian!r}.'
            )
            raise TypeError(msg)
        cost = self.jacobian_cost
        if cost is None:
            return
        if not (isinstance(cost, Real) and 0 <= cost < math.inf) or self.cost is None:
            msg = (
                f"jacobian_cost must be 0 or more, and come with a cost; got {cost!r}."
            )
            raise ValueError(msg)
        if self.jacobian is None and (is_function or get_runner(self.model)):
            msg = (
                "A function or a command that has a jacobian_cost needs a jacobian too."
            )
            raise ValueError(msg)

    @property
    def has_jacobian(self) -> bool:
        """Whether the model gives a Jacobian that is no finite difference of ours."""
        return self.jacobian is not None or has_jacobian(self.model)

    @property
    def gradient_names(self) -> list[str]:
        """The outputs that hold the gradients of others."""
        return (
            list(self.jacobian.values()) if isinstance(self.jacobian, Mapping) else []
        )

    def __post_init__(self) -> None:
        model = self.model
        if isinstance(model, type) or not (
            model is None or isinstance(model, BaseDiscipline) or callable(model)
        ):
            msg = f"A level must be a GEMSEO discipline or a function; got {model!r}."
            raise TypeError(msg)
        for field in ("cost", "mesh_size"):
            value = getattr(self, field)
            if value is not None and not (
                isinstance(value, Real) and 0 < float(value) < math.inf
            ):
                label = self.name or getattr(model, "name", "")
                owner = f'the level "{label}"' if label else "a level"
                msg = f"The {field} of {owner} must be positive and finite; got {value!r}."
                raise ValueError(msg)
        if self.known_mean is not None and not isinstance(self.known_mean, Mapping):
            msg = (
                'known_mean must map output names to means, as {"y": 1.0}; '
                f"got {self.known_mean!r}."
            )
            raise TypeError(msg)
        self._check_jacobian()


def describe_meshes(
    names: Sequence[str],
    sizes: Sequence[float | None],
    order: float | None,
    is_open: bool,
) -> dict[str, Any]:
    """Return the meshes as plain data, or nothing if there is no limit to estimate.

    Args:
        names: The names of the levels.
        sizes: Their mesh sizes, where they have one.
        order: The theoretical order of convergence, if it is given.
        is_open: Whether more levels may come, so that too few meshes are no error.
    """
    meshes = [(level, float(size)) for level, size in enumerate(sizes) if size]
    if is_open and len(meshes) < 3:
        return {}
    if len(meshes) < 2:
        if order is not None:
            msg = "convergence_order needs a mesh_size on the reference and on another level."
            raise ValueError(msg)
        return {}
    if not sizes[-1]:
        msg = (
            f"The levels {quote(names[level] for level, _ in meshes)} have a mesh_size, and "
            f'the reference "{names[-1]}" has none: give it one, or extrapolate=False.'
        )
        raise ValueError(msg)
    for (coarse, above), (fine, below) in pairwise(meshes):
        if above <= below:
            msg = (
                f'The mesh_size must fall towards the reference, but "{names[coarse]}" has '
                f'{above:g} and "{names[fine]}" has {below:g}. Give the size of a cell, not '
                "a number of cells, and none to a level with other physics."
            )
            raise ValueError(msg)
    if len(meshes) == 2 and order is None:
        msg = (
            "Two meshes cannot show their order of convergence: give convergence_order, a "
            "third mesh, or extrapolate=False to keep the reference as the target."
        )
        raise ValueError(msg)
    return {"sizes": [list(pair) for pair in meshes], "order": order}
