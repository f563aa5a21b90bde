"""A finite-element bracket, solved with scikit-fem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
from gemseo.core.discipline import Discipline
from scipy.sparse.linalg import spsolve

from gemseo_mlmc._typing import Array
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.problems._base import Problem
from gemseo_mlmc.study._uncertain_space import create_uncertain_space

_LENGTH = 400.0
_THICKNESS = 10.0
_TIP_HEIGHT = 40.0
_DENSITY = 2.7e-6
_DEFAULTS = {
    "young": 70e3,
    "poisson": 0.3,
    "weld": 0.65,
    "weld_length": 70.0,
    "load": 5e3,
    "angle": 0.0,
    "height": 120.0,
}


class Bracket(Discipline):
    """A tapered aluminium plate in plane stress, welded to a wall and loaded at its tip.

    The inputs, in N and mm, are the moduli ``young`` and ``poisson``; ``weld``, the share
    of the stiffness that is left at the wall, and ``weld_length``, over which it comes
    back; the ``load`` and its ``angle`` from the vertical; and the ``height`` at the wall.
    The outputs are the tip's ``deflection`` in mm and the ``mass`` in kg.

    Args:
        n_rows: The number of bilinear elements across the plate; four times as many lie
            along it.
    """

    def __init__(self, n_rows: int = 16) -> None:
        if find_spec("skfem") is None:
            msg = "The bracket needs scikit-fem: install gemseo-mlmc with its extra [fem]."
            raise ImportError(msg)
        super().__init__(f"mesh {4 * n_rows}x{n_rows}")
        self._n_rows = n_rows
        self.io.input_grammar.update_from_names(list(_DEFAULTS))
        self.io.output_grammar.update_from_names(["deflection", "mass"])
        self.io.input_grammar.defaults = {
            k: np.array([v]) for k, v in _DEFAULTS.items()
        }
        self._mesh: tuple[float, Any, Array, Array] | None = None

    def _get_mesh(self, height: float) -> tuple[Any, Array, Array]:
        """Return the basis, the free unknowns, and the unit loads along x and y."""
        import skfem

        if self._mesh is None or self._mesh[0] != height:
            grid = skfem.MeshQuad.init_tensor(
                np.linspace(0, 1, 4 * self._n_rows + 1),
                np.linspace(-0.5, 0.5, self._n_rows + 1),
            )
            along, across = grid.p
            nodes = [
                _LENGTH * along,
                across * (height + (_TIP_HEIGHT - height) * along),
            ]
            mesh = skfem.MeshQuad(np.array(nodes), grid.t)
            basis = skfem.Basis(
                mesh, skfem.ElementVector(skfem.ElementQuad1()), intorder=2
            )
            shares = (
                (along == 1) * np.where(np.abs(across) == 0.5, 0.5, 1.0) / self._n_rows
            )
            loads = np.zeros((2, basis.N))
            for load, unknowns in zip(loads, basis.nodal_dofs):
                load[unknowns] = shares
            self._mesh = height, basis, basis.nodal_dofs[:, along > 0].T.ravel(), loads
        return self._mesh[1:]

    def _run(self, input_data: Mapping[str, Array]) -> dict[str, Array]:
        import skfem

        young, poisson, weld, length, load, angle, height = (
            float(input_data[name][0]) for name in _DEFAULTS
        )
        basis, free, loads = self._get_mesh(height)
        x = np.asarray(basis.global_coordinates())[0]
        modulus = (
            _THICKNESS
            * young
            * (1 - (1 - weld) * np.exp(-x / length))
            / (1 - poisson**2)
        )

        def compute_energy(u: Any, v: Any, _: Any) -> Array:
            (uxx, uxy), (uyx, uyy) = u.grad
            (vxx, vxy), (vyx, vyy) = v.grad
            normal = uxx * (vxx + poisson * vyy) + uyy * (vyy + poisson * vxx)
            return modulus * (normal + (1 - poisson) / 2 * (uxy + uyx) * (vxy + vyx))

        stiffness = skfem.BilinearForm(compute_energy).assemble(basis)[free][:, free]
        force = load * np.array([np.sin(angle), np.cos(angle)]) @ loads[:, free]
        deflection = loads[1, free] @ spsolve(stiffness, force)
        mass = _DENSITY * _THICKNESS * _LENGTH * (height + _TIP_HEIGHT) / 2
        return {"deflection": np.array([deflection]), "mass": np.array([mass])}


def create_bracket_problem(n_rows: Sequence[int] = (2, 8, 32)) -> Problem:
    """Create the bracket, with uncertain material and load; it needs scikit-fem.

    Args:
        n_rows: The number of elements across the plate, for each level.

    Returns:
        The problem. Its costs are left to be measured, and it has no exact value.
    """
    space = create_uncertain_space(
        {
            "young": ("OTLogNormalDistribution", {"mu": 70e3, "sigma": 5e3}),
            "load": ("OTLogNormalDistribution", {"mu": 5e3, "sigma": 1e3}),
            "poisson": ("OTUniformDistribution", {"minimum": 0.27, "maximum": 0.35}),
            "weld": ("OTUniformDistribution", {"minimum": 0.4, "maximum": 0.9}),
            "weld_length": (
                "OTUniformDistribution",
                {"minimum": 40.0, "maximum": 100.0},
            ),
            "angle": ("OTNormalDistribution", {"mu": 0.0, "sigma": 0.25}),
        }
    )
    return Problem([Level(Bracket(n)) for n in n_rows], space)
