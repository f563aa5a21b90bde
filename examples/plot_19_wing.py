"""
A flexible wing with 20 design variables
========================================

The lift twists a wing, and the twist raises the lift. Find the lightest spar whose stress
passes its limit, in any bay, once in a hundred at most. GEMSEO's MDA couples the two
disciplines, and its coupled adjoint gives the Jacobian. The wing is made up, and has no unit.
"""

import matplotlib.pyplot as plt
import numpy as np
from gemseo import create_design_space, create_mda
from gemseo.core.discipline import Discipline
from scipy import stats

from gemseo_mlmc import Level, MultilevelScenario, create_uncertain_space

N_BAYS = 20
SPAN = (np.arange(N_BAYS) + 0.5) / N_BAYS
OUTBOARD = np.triu(np.ones((N_BAYS, N_BAYS))) / N_BAYS
"""Integrates from each bay to the tip."""


class Aerodynamics(Discipline):
    """Strip theory, with an elliptic chord."""

    CHORD = np.sqrt(1 - SPAN**2)

    def __init__(self):
        super().__init__()
        defaults = {
            "pressure": np.ones(1),
            "angle": np.ones(1),
            "twist": np.zeros(N_BAYS),
        }
        self.io.input_grammar.update_from_data(defaults)
        self.io.output_grammar.update_from_names(["lift"])
        self.io.input_grammar.defaults = defaults

    def _run(self, input_data):
        angles = input_data["angle"] + input_data["twist"]
        return {"lift": input_data["pressure"] * self.CHORD * angles}

    def _compute_jacobian(self, input_names=(), output_names=()):
        data = self.io.get_input_data()
        slopes = data["pressure"] * self.CHORD
        by_pressure = self.CHORD * (data["angle"] + data["twist"])
        self.jac = {
            "lift": {
                "pressure": by_pressure[:, None],
                "angle": slopes[:, None],
                "twist": np.diag(slopes),
            }
        }


class Structure(Discipline):
    """A box spar in torsion and bending, whose stiffness and strength go as its wall."""

    TORQUE = 0.25 * OUTBOARD
    MOMENT = 4 * OUTBOARD @ OUTBOARD

    def __init__(self):
        super().__init__()
        defaults = {"wall": np.ones(N_BAYS), "lift": np.ones(N_BAYS)}
        self.io.input_grammar.update_from_data(defaults)
        self.io.output_grammar.update_from_names(["twist", "stress", "mass"])
        self.io.input_grammar.defaults = defaults

    def _run(self, input_data):
        wall, lift = input_data["wall"], input_data["lift"]
        return {
            "twist": OUTBOARD.T @ (self.TORQUE @ lift / wall),
            "stress": self.MOMENT @ lift / wall,
            "mass": wall.mean(keepdims=True),
        }

    def _compute_jacobian(self, input_names=(), output_names=()):
        data = self.io.get_input_data()
        wall, lift = data["wall"], data["lift"]
        self.jac = {
            "twist": {
                "wall": -OUTBOARD.T * (self.TORQUE @ lift / wall**2),
                "lift": OUTBOARD.T / wall @ self.TORQUE,
            },
            "stress": {
                "wall": np.diag(-self.MOMENT @ lift / wall**2),
                "lift": self.MOMENT / wall[:, None],
            },
            "mass": {
                "wall": np.full((1, N_BAYS), 1 / N_BAYS),
                "lift": np.zeros((1, N_BAYS)),
            },
        }


wing = create_mda(
    "MDAGaussSeidel", [Aerodynamics(), Structure()], tolerance=1e-10, max_mda_iter=80
)
space = create_uncertain_space(
    {"pressure": stats.lognorm(0.08), "angle": stats.norm(1, 0.05)}
)
design_space = create_design_space()
design_space.add_variable("wall", N_BAYS, lower_bound=0.15, upper_bound=3.0, value=2.5)

level = Level(wing, cost=1, jacobian_cost=1, name="wing")
scenario = MultilevelScenario([level], "mass", design_space, space, budget=100)
scenario.add_constraint("stress", "quantile", prob=0.99, value=1.0)
result = scenario.execute()
print(f"A mass of {result.f_opt:.4f} for a cost of {scenario.cost:g}. {result.message}")

# %%
# Each bay is at its limit of stress, or else at its least wall.
stress = 1 + np.hstack(list(result.constraint_values.values()))
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.step(SPAN, result.x_opt, where="mid")
left.set(xlabel="Span", ylabel="Wall")
right.plot(SPAN, stress, ".")
right.axhline(1, color="C3", linestyle="--")
right.set(xlabel="Span", ylabel="99% quantile of the stress")
plt.show()
