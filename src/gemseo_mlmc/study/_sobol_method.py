"""Whether Sobol' indices come from an emulator or from pick-freeze runs."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gemseo_mlmc._gemseo import BaseRegressorSettings
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.algos._settings import BaseMultilevelSettings
from gemseo_mlmc.algos._telescoping import MLMC_MLCV_Settings
from gemseo_mlmc.algos.auto._algorithm import Auto, Auto_Settings
from gemseo_mlmc.execution._hierarchy import Levels
from gemseo_mlmc.regressors._taylor import TAYLOR_NAMES
from gemseo_mlmc.runs._store import Store

_CONTROL_SETTINGS = set(MLMC_MLCV_Settings.model_fields) - set(
    Auto_Settings.model_fields
)


def _has_pick_freeze(path: Any, algo_name: str) -> bool:
    """Tell whether a store holds an algorithm's pick-freeze study."""
    if not (isinstance(path, (str, Path)) and Path(path).is_file()):
        return False
    if not Path(path).stat().st_size:
        return False
    with Store(path, writable=False) as store, store.read():
        return any(
            study.algorithm == algo_name and study.settings["n_rows"] > 1
            for study in store.get_studies()
        )


def _needs_controls(settings: Mapping[str, Any]) -> bool:
    """Tell whether some settings make sense for control variates alone."""
    given = settings.get("surrogate", ())
    return bool(_CONTROL_SETTINGS & set(settings)) or not all(
        isinstance(one, (str, BaseRegressorSettings)) and one not in TAYLOR_NAMES
        for one in (given if isinstance(given, (list, tuple)) else [given])
    )


def choose_method(
    levels: Levels,
    algo_name: str,
    model: BaseMultilevelSettings | None,
    keywords: Mapping[str, Any],
) -> tuple[BaseMultilevelAlgorithm, bool]:
    """Return the algorithm, and whether the indices are to be read off its emulator."""
    given = {k: getattr(model, k) for k in model.model_fields_set} if model else {}
    settings = {**given, **keywords}
    default = "MLMC" if callable(levels) else "MLMC-MLCV"
    algorithm = create_algorithm(algo_name, model, default)
    if (algo_name or model) and not isinstance(algorithm, Auto):
        return algorithm, algorithm._chooses_points
    # An rmse is that of the indices, which only pick-freeze aims at. And runs that are
    # paid for must not be made again in another way.
    if (
        callable(levels)
        or settings.get("rmse")
        or _needs_controls(settings)
        or _has_pick_freeze(settings.get("store"), algorithm.ALGO_NAME)
    ):
        return algorithm, False
    return Auto(), True
