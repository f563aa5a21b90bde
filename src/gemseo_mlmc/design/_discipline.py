"""Statistics as smooth functions of design variables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
from gemseo.core.discipline import Discipline
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._gemseo import (
    READ_ONLY_EMPTY_DICT,
    BaseCache,
    ParameterSpace,
    add_former_names,
    get_attribute,
    get_local_data,
)
from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.design._plan import STATISTIC_NAMES, FrozenPlan
from gemseo_mlmc.design._recorder import Recorder
from gemseo_mlmc.design._smoothing import SmoothStatistic
from gemseo_mlmc.execution._hierarchy import Levels
from gemseo_mlmc.functionals._layout import Layout, locate
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings


@add_former_names
class MultilevelDiscipline(Discipline):
    """The statistics of the last of several levels, for given design variables.

    For each output ``y``, it gives ``y_mean``, ``y_variance``, ``y_standard_deviation``
    and ``y_margin``, and their errors as ``y_mean_standard_error`` and so on;
    :meth:`add_statistic` adds others. The first execution plans the points and the
    weights; the next ones keep them, so that the outputs are smooth. Each execution costs
    at most the budget. With ``store``, no run is made twice, even after a kill.

    Args:
        levels: The levels; the last is the reference.
        uncertain_space: The uncertain variables.
        design_names: The design variables, which are inputs of the levels.
        output_names: The outputs; by default, those that all the levels share.
        algo_name: The algorithm. By default, MLMC on scrambled nets if the budget allows.
        std_factor: The margin is the mean plus this many standard deviations.
        replan_distance: Plan again when the design is further than this from the last
            plan's, relative to the norm of that design or to 1; by default, never.
        name: The name of the discipline.
        settings_model: The settings of the algorithm, as a model.
        **settings: Its settings, as keywords.
    """

    cache: BaseCache | None

    default_grammar_type = Discipline.GrammarType.SIMPLE
    _attr_not_to_serialize: ClassVar[set[str]] = {
        "_evaluator",
        *get_attribute(Discipline, "_attr_not_to_serialize"),
    }

    def __init__(
        self,
        levels: Levels,
        uncertain_space: ParameterSpace,
        design_names: str | Iterable[str],
        output_names: str | Iterable[str] | None = (),
        algo_name: str = "",
        std_factor: float = 2.0,
        replan_distance: float | None = None,
        name: str = "",
        settings_model: BaseMultilevelSettings | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(name)
        if not algo_name and settings_model is None:
            settings.setdefault("use_qmc", None)
        self._algorithm = create_algorithm(algo_name, settings_model, "MLMC")
        model = self._algorithm._create_settings(settings_model, settings)
        if replan_distance is not None and not replan_distance > 0:
            msg = f"replan_distance must be positive; got {replan_distance}."
            raise ValueError(msg)
        if model.statistic == "mean" and "statistic" not in model.model_fields_set:
            margin = {
                "statistic": "margin",
                "statistic_arguments": {"std_factor": std_factor},
            }
            model = model.model_copy(update=margin)
        if model.derived:
            msg = (
                "A MultilevelDiscipline takes no derived output: have the levels compute "
                "it, or use a MultilevelScenario."
            )
            raise ValueError(msg)
        if "enable_progress_bar" not in model.model_fields_set:
            model.enable_progress_bar = False
        names = [design_names] if isinstance(design_names, str) else list(design_names)
        self._context = self._algorithm._create_context(
            levels, uncertain_space, output_names, model, names
        )
        hierarchy = self._context.hierarchy
        both = [name for name in names if name in hierarchy.input_sizes]
        if both or not names:
            msg = f"Give design variables that are not uncertain; got {quote(both or names)}."
            raise ValueError(msg)
        reference = hierarchy.levels[-1].model
        inputs = (
            reference.io.input_grammar if isinstance(reference, BaseDiscipline) else {}
        )
        if not set(names) <= set(inputs):
            msg = (
                f"The reference level must be a discipline with the inputs {quote(names)}; "
                f"its inputs are {quote(inputs)}."
            )
            raise ValueError(msg)
        self.io.input_grammar.update_from_names(names)
        defaults = getattr(inputs, "defaults", {})
        self.io.input_grammar.defaults = {
            name: np.array(defaults[name], dtype=float, ndmin=1)
            for name in names
            if name in defaults
        }
        self.io.output_grammar.update_from_names(
            [
                f"{output}_{statistic}{suffix}"
                for suffix in ("", "_standard_error")
                for output in hierarchy.output_names
                for statistic in STATISTIC_NAMES
            ]
        )
        self._std_factor = std_factor
        self._replan_distance = replan_distance
        self._plan: FrozenPlan | None = None
        self._added: dict[str, SmoothStatistic] = {}
        self._past_cost = 0.0
        self._design_names = names
        self._jacobian: tuple[Any, dict[str, Array]] = None, {}
        # After a new plan, the designs whose entries in the cache come from it.
        self._fresh_designs: set[bytes] | None = None

    @property
    def cost(self) -> float:
        """The cost of all the executions and linearisations, in runs of the reference."""
        return self._past_cost + (self._plan.cost if self._plan else 0.0)

    @property
    def statistics(self) -> MultilevelStatistics | None:
        """The result of the last planning study, at the design it was made for."""
        return self._plan.statistics if self._plan else None

    def add_statistic(
        self, output_name: str, statistic: str, name: str = "", **arguments: Any
    ) -> None:
        """Add a statistic to the outputs, and its error as ``{name}_standard_error``.

        Probabilities, quantiles and superquantiles are smoothed. The error allows for
        that; it is not smooth itself, and its Jacobian is given as zero.

        Args:
            output_name: The output of the levels.
            statistic: A name that :meth:`.MultilevelStatistics.estimate` takes, among the
                moments, probabilities, quantiles and superquantiles.
            name: The name of the new output; by default ``{output_name}_{statistic}``.
            **arguments: Those of the statistic. ``thresh`` is a number, or one for each
                component.
        """
        hierarchy = self._context.hierarchy
        grammar = self.io.output_grammar
        if output_name not in hierarchy.output_names:
            choices = hierarchy.output_names
            raise ValueError(describe_unknown("output", output_name, choices))
        # The first run will tell the sizes of the outputs.
        sizes = dict.fromkeys(hierarchy.output_names, 1)
        if "thresh" in arguments:
            thresh = arguments["thresh"]
            if not isinstance(thresh, Mapping):
                thresh = arguments["thresh"] = {output_name: thresh}
            if list(thresh) != [output_name]:
                msg = f'thresh must be that of "{output_name}" alone; got {thresh}.'
                raise ValueError(msg)
            sizes[output_name] = np.size(thresh[output_name])
        smooth = SmoothStatistic(output_name, statistic, arguments)
        smooth.create(Layout(hierarchy.input_sizes, hierarchy.output_sizes or sizes))
        name = name or f"{output_name}_{statistic}"
        names = [name, f"{name}_standard_error"]
        taken = {*grammar, *grammar.to_namespaced, *self._design_names}
        if taken.intersection(names):
            msg = f'The discipline already has a variable "{name}": give another name.'
            raise ValueError(msg)
        grammar.update_from_names(names)
        self._added[name] = smooth
        self._fresh_designs = set()
        self._jacobian = (None, {})

    def replan(self) -> None:
        """Choose new sample sizes and weights at the next execution.

        The cache keeps the entries of the former plans, but they are no longer read.
        """
        self._past_cost = self.cost
        self._plan = None
        self._fresh_designs = set()
        self._jacobian = (None, {})

    def execute(self, input_data: Mapping[str, Any] = READ_ONLY_EMPTY_DICT) -> Any:
        """Estimate the statistics at a design."""
        cache = self.cache
        fresh = self._fresh_designs
        data = self.io.prepare_input_data(input_data)
        if cache is None or len(data) < len(self._design_names):
            return super().execute(input_data)
        key = np.hstack(list(self._get_values(data).values())).astype(complex).tobytes()
        if fresh is None or key in fresh or not cache[data].outputs:
            outputs = super().execute(input_data)
            if self._fresh_designs is not None:
                self._fresh_designs.add(key)
            return outputs
        self.cache = None
        try:
            return super().execute(input_data)
        finally:
            self.cache = cache

    def _get_evaluator(self) -> Recorder:
        if getattr(self, "_evaluator", None) is None:
            self._evaluator = Recorder(self._context)
        return self._evaluator

    def _get_values(self, data: Mapping[str, Any]) -> dict[str, Array]:
        """Return the design by the levels' names, whatever our own namespaces."""
        names = self.io.input_grammar.to_namespaced
        return {k: np.atleast_1d(data[names.get(k, k)]) for k in self._design_names}

    def _get_design(self) -> dict[str, Array]:
        values = self._get_values(get_local_data(self))
        return {name: value.real.astype(float) for name, value in values.items()}

    def _get_plan(self, design: dict[str, Array], evaluator: Recorder) -> FrozenPlan:
        if self._plan is not None and self._replan_distance is not None:
            old = np.concatenate(list(self._plan.design.values()))
            new = np.concatenate(list(design.values()))
            scale = max(float(np.linalg.norm(old)), 1.0)
            if np.linalg.norm(new - old) > self._replan_distance * scale:
                self.replan()
        if self._plan is None:
            self._plan = FrozenPlan(
                self._algorithm, self._context, design, self._std_factor, evaluator
            )
        return self._plan

    def _name(self, table: Mapping[str, Array]) -> dict[str, Array]:
        names = self.io.output_grammar.to_namespaced
        return {names.get(name, name): value for name, value in table.items()}

    def _differentiate(self, names: list[str]) -> dict[str, Array]:
        """Return the Jacobian, which the complex step asks for once a component."""
        design = self._get_design()
        key = names, [value.tolist() for value in design.values()]
        with self._get_evaluator().hold(design) as evaluator:
            plan = self._get_plan(design, evaluator)
            if key != self._jacobian[0]:
                jacobian = plan.differentiate(design, names, self._added, evaluator)
                self._jacobian = key, jacobian
        return self._jacobian[1]

    def _run(self, input_data: Mapping[str, Any]) -> dict[str, Array]:
        design = self._get_design()
        with self._get_evaluator().hold(design) as evaluator:
            plan = self._get_plan(design, evaluator)
            table = plan.evaluate(design, self._added, evaluator)
        step = np.hstack(list(self._get_values(get_local_data(self)).values())).imag
        if step.any():
            # The levels run on real numbers: the complex step goes through the Jacobian.
            jacobian = self._differentiate(self._design_names)
            table = {k: v + 1j * (jacobian[k] @ step) for k, v in table.items()}
        return self._name(table)

    def _compute_jacobian(
        self, input_names: Iterable[str] = (), output_names: Iterable[str] = ()
    ) -> None:
        design = self._get_design()
        namespaced = self.io.input_grammar.to_namespaced
        ours = {name: namespaced.get(name, name) for name in design}
        names = [name for name in design if ours[name] in input_names] or list(design)
        columns = locate({name: len(design[name]) for name in names})
        self.jac = {
            output: {ours[name]: matrix[:, c] for name, c in columns.items()}
            for output, matrix in self._name(self._differentiate(names)).items()
        }
