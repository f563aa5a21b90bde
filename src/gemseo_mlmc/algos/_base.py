"""The base class of the algorithms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
from pandas import DataFrame

from gemseo_mlmc._gemseo import ParameterSpace
from gemseo_mlmc.execution._hierarchy import Hierarchy, Levels
from gemseo_mlmc.execution._level import Level
from gemseo_mlmc.inputs._space import InputSpace, refuse_deterministic
from gemseo_mlmc.samplers._chosen import ChosenSampler
from gemseo_mlmc.samplers._context import Context
from gemseo_mlmc.samplers._fixed_groups import FixedGroupSampler, GroupDefinition
from gemseo_mlmc.samplers._sampler import Sampler
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings
from gemseo_mlmc.study._driver import run_study


class BaseMultilevelAlgorithm:
    """An algorithm.

    A subclass sets :attr:`ALGO_NAME`, and either :meth:`define_groups` to sample, or
    :meth:`choose_points` to run where it likes.
    """

    ALGO_NAME: ClassVar[str] = ""
    """The name by which it is asked for."""

    Settings: ClassVar[type[BaseMultilevelSettings]] = BaseMultilevelSettings
    """Its settings; with surrogates, a subclass of :class:`.BaseSurrogateSettings`."""

    _TAKES_OPEN_HIERARCHY: ClassVar[bool] = False

    _GIVES_LIMIT: ClassVar[bool] = False
    """Whether a value is that of the limit of any meshes; a published estimator's is not."""

    def define_groups(self, levels: Sequence[Level]) -> list[GroupDefinition]:
        """Say which levels are run together, with which weights and surrogates.

        Args:
            levels: The levels; the last is the reference.

        Returns:
            The groups.
        """
        raise NotImplementedError

    def choose_points(
        self,
        runs: DataFrame,
        levels: Sequence[Level],
        uncertain_space: ParameterSpace,
        budget_left: float,
    ) -> DataFrame | None:
        """Say which runs come next; the statistics are then read off an emulator.

        It is called again once they have ended. If the answer depends on the arguments
        alone, a study that is resumed from a store ends as if it had never stopped.

        Args:
            runs: The runs so far, oldest first: the index of their ``level``, their
                ``origin`` (``"chosen"``, ``"brought"``, or ``"random"`` for those that
                measure costs), their ``status`` (``"done"`` or ``"failed"``), then their
                inputs and outputs, as ``x`` or ``x[0]``. There may be no column for the
                outputs until a run has told their sizes; a failed run has NaN in them.
            levels: The levels, with their costs in the unit of the budget; the last is
                the reference.
            uncertain_space: The uncertain variables.
            budget_left: The most that these runs may cost.

        Returns:
            A row a run: its ``level``, by index or by name, and its inputs. The rows
            from the first that the budget cannot pay for are left out. ``None``, or no
            row to run, ends the study.
        """
        raise NotImplementedError

    def execute(
        self,
        levels: Levels,
        uncertain_space: ParameterSpace,
        output_names: str | Iterable[str] | None = (),
        settings_model: BaseMultilevelSettings | None = None,
        **settings: Any,
    ) -> Any:
        """Estimate the statistics, as :func:`.estimate_statistics` does."""
        model = self._create_settings(settings_model, settings)
        context = self._create_context(levels, uncertain_space, output_names, model)
        return run_study(self.ALGO_NAME, self._create_sampler(context))

    def _create_settings(
        self, model: BaseMultilevelSettings | None, settings: dict[str, Any]
    ) -> BaseMultilevelSettings:
        if model is not None:
            if not isinstance(model, self.Settings):
                msg = (
                    f"The settings of {self.ALGO_NAME} must be a {self.Settings.__name__}; "
                    f"got a {type(model).__name__}."
                )
                raise ValueError(msg)
            given = {name: getattr(model, name) for name in model.model_fields_set}
            settings = {**given, **settings}
        model = self.Settings(**settings)
        if model.budget is None and model.rmse is None:
            msg = (
                "Give a budget, an rmse, or both, by name, as in budget=30: "
                "nothing says when to stop."
            )
            raise ValueError(msg)
        return model

    def _create_context(
        self,
        levels: Levels,
        uncertain_space: ParameterSpace,
        output_names: str | Iterable[str] | None,
        settings: BaseMultilevelSettings,
        fixed_names: Sequence[str] = (),
    ) -> Context:
        space = InputSpace(uncertain_space)
        hierarchy = Hierarchy(
            levels,
            space.sizes,
            output_names,
            fixed_names,
            settings.axes,
            settings.derived,
            space,
        )
        if hierarchy.is_open and not self._TAKES_OPEN_HIERARCHY:
            msg = (
                f'{self.ALGO_NAME} needs a list of levels: only "MLMC" and "Auto" take '
                "an open-ended hierarchy."
            )
            raise ValueError(msg)
        refuse_deterministic(uncertain_space, fixed_names)
        costs = hierarchy.given_costs
        if costs is not None and len(costs) > 1 and (np.diff(costs) < 0).all():
            msg = (
                "Each level costs less than the one before, so the order seems reversed: "
                f'the reference comes last, and is now "{hierarchy.names[-1]}".'
            )
            raise ValueError(msg)
        context = Context(space, hierarchy, settings)
        # A derived output has no Jacobian.
        context.can_differentiate = not settings.derived
        context.gives_limit = self._GIVES_LIMIT
        return context

    @property
    def _chooses_points(self) -> bool:
        return type(self).choose_points is not BaseMultilevelAlgorithm.choose_points

    def _create_sampler(self, context: Context) -> Sampler:
        if self._chooses_points:
            if context.needs_sample:
                msg = (
                    f"{self.ALGO_NAME} chooses its points, and this needs a random sample "
                    'of them: use another algorithm, such as "MLMC".'
                )
                raise ValueError(msg)
            return ChosenSampler(context, self.choose_points)
        return FixedGroupSampler(context, self.define_groups(context.hierarchy.levels))
