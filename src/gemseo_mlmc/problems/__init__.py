"""Hierarchies to try the algorithms on, most with exact statistics."""

from gemseo_mlmc.problems._analytic import (
    DecayODE,
    create_ishigami_problem,
    create_monomial_problem,
    create_ode_level,
    create_ode_problem,
    create_tunable_problem,
)
from gemseo_mlmc.problems._base import Problem
from gemseo_mlmc.problems._bracket import Bracket, create_bracket_problem
from gemseo_mlmc.problems._heat import HeatRod, create_heat_problem
from gemseo_mlmc.study._uncertain_space import create_uncertain_space

__all__ = [
    "Bracket",
    "DecayODE",
    "HeatRod",
    "Problem",
    "create_bracket_problem",
    "create_heat_problem",
    "create_ishigami_problem",
    "create_monomial_problem",
    "create_ode_level",
    "create_ode_problem",
    "create_tunable_problem",
    "create_uncertain_space",
]
