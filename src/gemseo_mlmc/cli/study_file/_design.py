"""The table ``[design]``."""

# pydantic copies the default of a field for each model.
# ruff: noqa: RUF012

from __future__ import annotations

from collections.abc import Collection
from typing import Annotated, Any

import numpy as np
import openturns as ot
from gemseo import create_design_space

from gemseo_mlmc._gemseo._optimization import get_design_bounds, list_integers, optimize
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.cli.study_file._limits import Limits, Statistic
from gemseo_mlmc.cli.study_file._outputs import Outputs
from gemseo_mlmc.cli.study_file._schema import (
    AnyTable,
    Bounded,
    Flag,
    Variable,
    Words,
    refuse_top_keys,
    within,
)
from gemseo_mlmc.design._scenario import MultilevelScenario
from gemseo_mlmc.execution._validation import Expected, Number, String

_InputName = Annotated[str, Expected("the name of an input")]
_TOLERANCES = {"tolerance": "+", "relative_tolerance": "*"}
_FOR_INTEGERS: dict[str, Any] = {
    "algo_name": "DIFFERENTIAL_EVOLUTION",
    "max_iter": 300,
    "polish": False,
    "seed": 1,
}
"""The default optimiser where SLSQP is refused."""


class _DesignVariable(Variable, Bounded):
    minimum: Number
    maximum: Number
    start: Number | None = None
    integer: Flag = False
    tolerance: _InputName = ""
    relative_tolerance: _InputName = ""


class _DesignTable(Statistic):
    statistic: String = "mean"
    minimize: String = ""
    maximize: String = ""
    variables: AnyTable = {}
    optimizer: String = ""
    optimizer_settings: AnyTable = {}


class Design:
    """The design variables, the objective and the optimiser.

    Args:
        values: The table.
        inputs: The names of the uncertain inputs.
        words: The units and the labels, to which those of the variables are added.
    """

    def __init__(
        self, values: dict[str, Any], inputs: Collection[str], words: Words
    ) -> None:
        self._table = _DesignTable.model_validate(values)
        self._space = create_design_space()
        self.laws: dict[str, Any] = {}
        """A uniform law over the range of each variable."""
        self.start: dict[str, float] = {}
        self.tolerances: dict[str, tuple[str, str]] = {}
        with within("variables"):
            refuse_top_keys(self._table.variables)
            if not self._table.variables:
                raise ValueError(
                    "Give one, as in height = { minimum = 80, maximum = 240 }."
                )
            for name, keys in self._table.variables.items():
                if name in inputs:
                    raise ValueError(f'"{name}" is in [inputs] too: keep one.')
                with within(name):
                    variable = _DesignVariable.model_validate(keys)
                    self._add(name, variable, inputs)
                words.add(variable, name)

    def _add(
        self, name: str, variable: _DesignVariable, inputs: Collection[str]
    ) -> None:
        low = variable.minimum
        high = variable.maximum
        start = (low + high) / 2 if variable.start is None else variable.start
        if not low <= start <= high:
            raise ValueError('"start" must lie between "minimum" and "maximum".')
        self.start[name] = round(start) if variable.integer else float(start)
        self.laws[name] = ot.Uniform(float(low), float(high))
        kind = {"type_": "integer"} if variable.integer else {}
        self._space.add_variable(
            name, lower_bound=low, upper_bound=high, value=self.start[name], **kind
        )
        if variable.model_fields_set & set(_TOLERANCES):
            key = variable.choose(*_TOLERANCES)
            other = getattr(variable, key)
            if other not in inputs:
                raise ValueError(describe_unknown("input", other, inputs))
            self.tolerances[name] = _TOLERANCES[key], other

    @property
    def optimizer(self) -> dict[str, Any]:
        """The arguments of the scenario's ``execute``."""
        table = self._table
        if not table.optimizer and list_integers(self._space):
            return _FOR_INTEGERS | table.optimizer_settings
        return {"algo_name": table.optimizer or "SLSQP"} | table.optimizer_settings

    def _try_optimizer(self, n_constraints: int) -> None:
        """Minimise |x|^2 under null constraints, so that ``check`` finds a wrong optimiser."""
        settings = self.optimizer
        name = settings.pop("algo_name")
        optimize(
            self._space,
            np.array(list(self.start.values()), float),
            np.hstack(list(get_design_bounds(self._space).values())),
            ["ineq"] * n_constraints,
            lambda index, x: 0.0 if index else float(x @ x),
            lambda index, x: 0 * x if index else 2 * x,
            name,
            settings,
        )

    def create_scenario(
        self,
        levels: Any,
        space: Any,
        outputs: Outputs,
        limits: Limits,
        settings: dict[str, Any],
    ) -> MultilevelScenario:
        """Return the scenario, with the limits as its constraints."""
        table = self._table
        with within("design"):
            sense = table.choose("minimize", "maximize")
            objective = getattr(table, sense)
            if objective not in outputs.names:
                raise ValueError(describe_unknown("output", objective, outputs.names))
            if objective in outputs.axes:
                raise ValueError(
                    f'"{objective}" is a curve: make a number of it with a "formula".'
                )
            scenario = MultilevelScenario(
                levels,
                objective,
                self._space,
                space,
                table.statistic,
                table.statistic_arguments,
                self.tolerances,
                maximize_objective=sense == "maximize",
                **settings,
            )
            self._try_optimizer(len(limits.constraints))
        for constraint in limits.constraints:
            with within("limits", constraint["output_name"]):
                scenario.add_constraint(**constraint)
        scenario.add_observable(list(outputs.readers))
        return scenario
