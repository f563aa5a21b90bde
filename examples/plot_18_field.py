"""
Seepage through a random soil
=============================

Water seeps under a pressure difference through a square of soil, whose permeability is a
random field. A finite-element solver gives the flow, and its adjoint the derivative of the
flow in the permeability of every cell. The soil is made up.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from skfem import (
    Basis,
    BilinearForm,
    ElementQuad1,
    Functional,
    MeshQuad,
    condense,
    solve,
)
from skfem.helpers import dot, grad

from gemseo_mlmc import Level, RandomField, create_uncertain_space, estimate_statistics


@BilinearForm
def stiffness(u, v, w):
    return w.permeability * dot(grad(u), grad(v))


@Functional
def dissipation(w):
    return dot(grad(w.pressure), grad(w.pressure))


class Seepage:
    """The flow from the left side to the right one, on a mesh of n by n cells."""

    def __init__(self, n):
        mesh = MeshQuad.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
        self.basis = Basis(mesh, ElementQuad1())
        self.centres = mesh.p[:, mesh.t].mean(1).T
        self.ends = self.basis.get_dofs(lambda x: (x[0] == 0) | (x[0] == 1))

    def differentiate(self, soils):
        # This problem is its own adjoint, so the derivatives need no second solve.
        rows = []
        for soil in soils:
            matrix = stiffness.assemble(
                self.basis, permeability=soil[:, None] * np.ones(self.basis.dx.shape)
            )
            pressure = solve(
                *condense(matrix, x=1 - self.basis.doflocs[0], D=self.ends)
            )
            rows.append(dissipation.elemental(self.basis, pressure=pressure))
        return np.array(rows)

    def __call__(self, soils):
        return {"flow": (self.differentiate(soils) * soils).sum(1)}


coarse, fine = Seepage(12), Seepage(24)
soil = RandomField(fine.centres, stats.lognorm(0.5), length=0.25, kernel="matern32")
levels = [
    Level(
        solver,
        cost,
        name=name,
        jacobian=solver.differentiate,
        jacobian_cost=cost,
        points={"soil": solver.centres},
    )
    for solver, cost, name in ((coarse, 1, "coarse"), (fine, 4, "fine"))
]
statistics = estimate_statistics(
    levels, create_uncertain_space({"soil": soil}), budget=20
)
print(statistics)

# %%
# Every run is a test of the emulator, which predicts it without its value or its gradient.
tests = statistics.validate()
for name, rows in tests.groupby("level"):
    plt.errorbar(
        rows.actual, rows.predicted, 2 * rows.standard_error, fmt=".", label=name
    )
plt.axline((1, 1), slope=1, color="0.6", linewidth=0.8)
plt.xlabel("Flow of a run")
plt.ylabel("Its prediction")
plt.legend()
plt.show()
