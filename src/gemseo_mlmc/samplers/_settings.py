"""The settings that algorithms share."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    field_validator,
    model_validator,
)

from gemseo_mlmc._gemseo import BaseSettings
from gemseo_mlmc._limits import MAX_BUDGET, MAX_LEVELS
from gemseo_mlmc._messages import describe_unknown
from gemseo_mlmc.execution._hierarchy import N_FIRST_LEVELS
from gemseo_mlmc.execution.slurm._queue import Slurm
from gemseo_mlmc.functionals._catalog import check_signature
from gemseo_mlmc.functionals._curves import read_axis
from gemseo_mlmc.functionals._derived import check_functions
from gemseo_mlmc.inputs._designs import name_doe

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Ratio = Annotated[float, Field(gt=1, allow_inf_nan=False)]
_Size = Annotated[int, Field(ge=2)]
Ratio = _Ratio | Annotated[tuple[_Ratio, ...], Field(min_length=1)]
Size = _Size | Annotated[tuple[_Size, ...], Field(min_length=1)]
DOE = Annotated[str, BeforeValidator(name_doe)]

BY_LEVEL = ("n_initial_samples", "sampling_ratio")
"""The settings that take one value, or one a level."""

_T = TypeVar("_T", int, float)


def get_at_level(setting: _T | tuple[_T, ...], level: int) -> _T:
    """Return a setting's value for a level; the last serves any further levels."""
    return (
        setting[min(level, len(setting) - 1)] if isinstance(setting, tuple) else setting
    )


class BaseMultilevelSettings(BaseSettings):
    """The settings of every algorithm."""

    budget: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = Field(
        default=None,
        description="The cap on the cost of all the model runs, in runs of the "
        "reference level, or of level 0 in an open-ended hierarchy. With 0, "
        "the runs in store or in runs give the answer.",
    )
    rmse: Positive | None = Field(
        default=None,
        description="Stop once the error of the statistic is below this, for every "
        "output component. With a budget, whichever comes first.",
    )
    relative_rmse: bool = Field(
        default=False, description="Whether rmse is a fraction of the statistic."
    )
    statistic: str = Field(
        default="mean", description="The statistic that the allocation is tuned for."
    )
    statistic_arguments: dict[str, Any] = Field(
        default_factory=dict,
        description='Its arguments, as {"prob": 0.95} for a quantile.',
    )
    axes: dict[str, Any] = Field(
        default_factory=dict,
        description='The abscissas of the outputs that are curves, as {"voltage": times}, '
        'or with a name for plots, as {"voltage": {"time": times}}.',
    )
    units: dict[str, str] = Field(
        default_factory=dict,
        description='The units of inputs, outputs and named axes, as {"load": "N"}. They '
        "are labels, and convert nothing.",
    )
    derived: dict[str, Any] = Field(
        default_factory=dict,
        description="More outputs, each a function that gives a number for each run, as "
        '{"peak": lambda y: y["voltage"].max(axis=1)}. The study can aim at them.',
    )
    extrapolate: bool = Field(
        default=True,
        description="Whether the statistics are those of the limit of a zero mesh size, "
        "when the levels have a mesh_size; if not, they are the reference's.",
    )
    convergence_order: Positive | None = Field(
        default=None,
        description="The theoretical power of the mesh size at which the error falls. "
        "Two meshes need it; three or more may show another.",
    )
    seed: NonNegativeInt = Field(
        default=0, description="The seed; different seeds share no point."
    )
    n_initial_samples: Size | None = Field(
        default=None,
        description="The size of the pilot, or one size a level. By default it grows with "
        "the study, so that no level is judged for good on a few points.",
    )
    sampling_ratio: Ratio = Field(
        default=1.1,
        description="The factor by which a round makes the study grow; or for each level, "
        "the most by which a round makes its group grow.",
    )
    batch_size: Positive | None = Field(
        default=None,
        description="The least cost of a round, in the unit of the budget. By default, "
        "32, kept between 4% and 25% of the budget; with over 8 workers, 4 for each.",
    )
    store: Path | None = Field(
        default=None, description="The SQLite file that keeps every run."
    )
    runs: Any = Field(
        default=None,
        description="Runs made before, at any points, which cost nothing: a store's path, "
        "an earlier result, or tables in a list by level or a dictionary by level name.",
    )
    fill_values: float | tuple[float, ...] | None = Field(
        default=None,
        description="The outputs that mark a failed run, from a level or in a table; by "
        "default, the usual ones, such as -9999 and 1e30.",
    )
    max_time: Positive | None = Field(
        default=None,
        description="The seconds after which no run is started, and the estimate so far "
        "is returned. With a store, the same call resumes.",
    )
    on_failure: Literal["raise", "skip", "exceed"] = Field(
        default="raise",
        description="Whether a failed run stops the study, or its point is left out, or it "
        "has passed every limit, as when a solver diverges because the part collapses.",
    )
    n_retries: NonNegativeInt = Field(
        default=0, description="How many more times a failed run is tried."
    )
    timeout: Positive | None = Field(
        default=None, description="The time after which a run has failed, in seconds."
    )
    n_processes: PositiveInt = Field(
        default=1, description="The number of local processes that run the levels."
    )
    executor: Any = Field(
        default=None,
        description="What runs the levels: a concurrent.futures.Executor, a Dask client "
        "or a Slurm queue.",
    )
    enable_progress_bar: bool = Field(
        default=True, description="Whether to log the budget spent and the error."
    )

    @property
    def largest_pilot_size(self) -> int | None:
        """The size of the pilot, for an algorithm that has one for all the levels."""
        size = self.n_initial_samples
        return max(size) if isinstance(size, tuple) else size

    @property
    def largest_ratio(self) -> float:
        """The factor by which a round makes the whole study grow."""
        ratio = self.sampling_ratio
        return max(ratio) if isinstance(ratio, tuple) else ratio

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and "doe_algo_name" in cls.model_fields:
            # GEMSEO's word for the same thing, given as a model.
            data = {
                k.replace("doe_algo_settings", "doe_algo_name"): v
                for k, v in data.items()
            }
        for name in data if isinstance(data, Mapping) else ():
            if name not in cls.model_fields:
                msg = describe_unknown("setting", name, cls.model_fields)
                if name in ("thresh", "greater", "prob", "order", "std_factor"):
                    msg = (
                        f'"{name}" is an argument of a statistic: give it in '
                        "statistic_arguments, with the statistic's name in statistic."
                    )
                raise ValueError(msg)
        return data

    @field_validator("budget")
    @classmethod
    def _check_budget(cls, budget: float | None) -> float | None:
        if budget is not None and budget > MAX_BUDGET:
            msg = f"The budget of {budget:g} is above the limit of {MAX_BUDGET:g}."
            raise ValueError(msg)
        return budget

    @field_validator("axes")
    @classmethod
    def _read_axes(cls, axes: dict[str, Any]) -> dict[str, Any]:
        return {name: read_axis(name, axis) for name, axis in axes.items()}

    @field_validator("derived")
    @classmethod
    def _check_derived(cls, derived: dict[str, Any]) -> dict[str, Any]:
        check_functions(derived)
        return derived

    @field_validator("store", mode="before")
    @classmethod
    def _drop_empty_path(cls, store: Any) -> Any:
        return store or None

    @model_validator(mode="after")
    def _check_consistency(self) -> BaseMultilevelSettings:
        check_signature(self.statistic, self.statistic_arguments)
        if self.executor is not None:
            if not (
                hasattr(self.executor, "submit") or isinstance(self.executor, Slurm)
            ):
                msg = (
                    "executor must be a concurrent.futures.Executor or a Dask client, "
                    f"or Slurm(); got {self.executor!r}."
                )
                raise ValueError(msg)
            if self.n_processes > 1:
                msg = "Give n_processes or executor, not both."
                raise ValueError(msg)
        return self


class BaseOpenEndedSettings(BaseMultilevelSettings):
    """The settings of the algorithms that take an open-ended hierarchy."""

    max_n_levels: Annotated[int, Field(ge=N_FIRST_LEVELS, le=MAX_LEVELS)] = Field(
        default=12,
        description="The largest number of levels of an open-ended hierarchy.",
    )


class BaseSurrogateSettings(BaseMultilevelSettings):
    """The settings of the algorithms that train surrogates before sampling."""

    surrogate: Any = Field(
        default="SparsePCERegressor",
        description='The name or settings of a GEMSEO regressor; "Taylor", "Taylor2" or '
        '"PiecewiseTaylor"; a trained regressor; or a list of these last, one a level. '
        "Any other list gives several kinds, which all serve as controls.",
    )
    step_surrogates: Any = Field(
        default=None,
        description="For each step, a trained regressor of a level minus the one before, "
        "or None to have it made as surrogate says.",
    )
    surrogate_sizes: tuple[NonNegativeInt, ...] | None = Field(
        default=None,
        description="The number of training points of each level; by default, the "
        "levels share 30% of the budget equally.",
    )
    doe_algo_name: DOE = Field(
        default="OT_OPT_LHS",
        description="The GEMSEO DOE algorithm of the training points, by name or by its settings.",
    )
