"""The probability of an event, as an algorithm of GEMSEO 7's reliability scenarios."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from gemseo_mlmc._gemseo import (
    BaseReliabilityAlgorithm,
    BaseReliabilityAlgorithmSettings,
    ReliabilityResult,
    get_adapted_discipline,
)
from gemseo_mlmc._messages import quote
from gemseo_mlmc.analyses._estimate import estimate_statistics
from gemseo_mlmc.execution._level import Level

_SET_BY_EVENT = {"statistic", "statistic_arguments"}


class MultilevelReliability_Settings(BaseReliabilityAlgorithmSettings):
    """The settings of :class:`MultilevelReliability`."""

    cheaper_levels: Sequence[Any] = Field(
        default=(), description="The levels below the scenario's, from the cheapest."
    )
    reference_cost: float | None = Field(
        default=None,
        description="The cost of a run of the scenario, if the levels have theirs.",
    )
    study_settings: Mapping[str, Any] = Field(
        description="The keywords of estimate_statistics, such as budget and store."
    )


class MultilevelReliability(BaseReliabilityAlgorithm):
    """A study for each event of a ``ReliabilityScenario``, which needs GEMSEO 7.

    The scenario's disciplines are the reference level. An event compares one scalar
    output with a threshold, and has the whole budget. Its ``raw_result`` is the
    :class:`.Estimate` of the probability, with its error.
    """

    settings_class: ClassVar[type] = MultilevelReliability_Settings

    def _execute(
        self, event_name: str, problem: Any, settings: MultilevelReliability_Settings
    ) -> Any:
        if taken := _SET_BY_EVENT & set(settings.study_settings):
            msg = (
                f"study_settings cannot hold {quote(sorted(taken))}: the event decides."
            )
            raise ValueError(msg)
        if settings.use_database:
            msg = 'use_database is not supported: give study_settings a "store".'
            raise ValueError(msg)
        ((event,),) = problem.name_to_event[event_name]
        name = event.name
        threshold = event.threshold
        greater = event.comparator in (">", ">=")
        if event.comparator in (">", "<"):
            # Our events include their threshold, which counts for a discrete output.
            threshold = math.nextafter(threshold, math.inf if greater else -math.inf)
        arguments = {"thresh": {name: threshold}, "greater": greater}
        # Through its function, a discipline would hide an MDA that did not converge.
        model = get_adapted_discipline(event.function) or (
            lambda points: {
                name: np.array([event.function.evaluate(x) for x in points])
            }
        )
        statistics = estimate_statistics(
            [*settings.cheaper_levels, Level(model, settings.reference_cost)],
            problem.input_space,
            name,
            statistic="probability",
            statistic_arguments=arguments,
            **settings.study_settings,
        )
        estimate = statistics.estimate("probability", **arguments)[name]
        if estimate.value.size != 1:
            msg = (
                f'The event "{event_name}" needs a scalar; '
                f'"{name}" has {estimate.value.size} components.'
            )
            raise ValueError(msg)
        return ReliabilityResult(event_name, estimate.value.item(), estimate)
