"""The table ``[design]``."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import openturns as ot
from gemseo import create_design_space

from gemseo_mlmc._gemseo._optimization import get_design_bounds, list_integers, optimize
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._inputs import WORDS, Words
from gemseo_mlmc.cli.study_file._laws import read_bounds
from gemseo_mlmc.cli.study_file._limits import STATISTIC, Limits
from gemseo_mlmc.cli.study_file._outputs import Outputs
from gemseo_mlmc.cli.study_file._section import (
    FLAG,
    NUMBER,
    REQUIRED,
    TABLE,
    TEXT,
    Section,
)
from gemseo_mlmc.design._scenario import MultilevelScenario

_SENSES = "minimize", "maximize"
_TOLERANCES = {"tolerance": "+", "relative_tolerance": "*"}
_FOR_INTEGERS: dict[str, Any] = {
    "algo_name": "DIFFERENTIAL_EVOLUTION",
    "max_iter": 300,
    "polish": False,
    "seed": 1,
}
"""The default optimiser where SLSQP is refused."""


class Design:
    """The variables that the study chooses, and what for.

    Args:
        section: The table.
        inputs: The names of the uncertain inputs.
        words: What takes the units and the labels.
    """

    def __init__(self, section: Section, inputs: Collection[str], words: Words) -> None:
        section.allow(
            *_SENSES, "variables", *STATISTIC, "optimizer", "optimizer_settings"
        )
        self._section, self._space = section, create_design_space()
        self.laws: dict[str, Any] = {}
        """A uniform law over the range of each variable."""
        self.start: dict[str, float] = {}
        self.tolerances: dict[str, tuple[str, str]] = {}
        variables = section.open("variables")
        for name in variables:
            if name in inputs:
                variables.fail(f'"{name}" is in [inputs] too: keep one.')
            self._add(variables.open(name), name, inputs)
            words.read(variables.open(name), name)
        if not self.laws:
            variables.fail("Give one, as in height = { minimum = 80, maximum = 240 }.")

    def _try_optimizer(self, n_constraints: int) -> None:
        """Refuse a wrong optimiser now, as ``check`` never executes the scenario."""
        settings, start = self.optimizer, np.array([*self.start.values()], float)
        box = np.hstack([*get_design_bounds(self._space).values()])
        functions = (
            (lambda i, x: float(x @ x) * (not i)),
            (lambda i, x: 2 * x * (not i)),
        )
        name, kinds = settings.pop("algo_name"), ["ineq"] * n_constraints
        with self._section.blame():
            optimize(self._space, start, box, kinds, *functions, name, settings)

    def _add(self, entry: Section, name: str, inputs: Collection[str]) -> None:
        entry.allow("minimum", "maximum", "start", "integer", *_TOLERANCES, *WORDS)
        low, high = read_bounds(entry, REQUIRED)
        is_whole = entry.get("integer", FLAG, False)
        start = entry.get("start", NUMBER, (low + high) / 2)
        if not low <= start <= high:
            entry.fail('"start" must lie between "minimum" and "maximum".')
        self.start[name] = start = round(start) if is_whole else float(start)
        self.laws[name] = ot.Uniform(float(low), float(high))
        with entry.blame():
            kind = {"type_": "integer"} if is_whole else {}
            self._space.add_variable(
                name, lower_bound=low, upper_bound=high, value=start, **kind
            )
        if set(entry) & set(_TOLERANCES):
            key = entry.choose(*_TOLERANCES)
            other = entry.get(key, TEXT._replace(words="the name of an input"))
            if other not in inputs:
                entry.fail(describe_unknown("input", other, inputs))
            self.tolerances[name] = _TOLERANCES[key], other

    @property
    def optimizer(self) -> dict[str, Any]:
        """The arguments of the scenario's ``execute``."""
        default = (
            _FOR_INTEGERS if list_integers(self._space) else {"algo_name": "SLSQP"}
        )
        name = self._section.get("optimizer", TEXT)
        given = self._section.get("optimizer_settings", TABLE, {})
        return ({"algo_name": name} if name else default) | given

    def create_scenario(
        self,
        levels: Any,
        space: Any,
        outputs: Outputs,
        limits: Limits,
        settings: dict[str, Any],
    ) -> MultilevelScenario:
        """Return the scenario, with the limits as its constraints."""
        section = self._section
        sense = section.choose(*_SENSES)
        objective = section.get(sense, TEXT)
        if objective not in outputs.names:
            section.fail(describe_unknown("output", objective, outputs.names))
        if objective in outputs.axes:
            section.fail(
                f'"{objective}" is a curve: make a number of it with a "formula".'
            )
        statistic = section.get("statistic", TEXT, "mean")
        arguments = section.get("statistic_arguments", TABLE, {})
        with section.blame():
            scenario = MultilevelScenario(
                levels,
                objective,
                self._space,
                space,
                statistic,
                arguments,
                self.tolerances,
                maximize_objective=sense == "maximize",
                **settings,
            )
        for constraint in limits.constraints:
            with section.wrap({}, f"limits.{constraint['output_name']}").blame():
                scenario.add_constraint(**constraint)
        self._try_optimizer(len(limits.constraints))
        scenario.add_observable(list(outputs.readers))
        return scenario
