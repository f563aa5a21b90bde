"""Multilevel Sobol' indices, as a GEMSEO sensitivity analysis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from gemseo_mlmc._gemseo import (
    OUTPUT_GROUP,
    BaseRegressorSettings,
    IODataset,
    ParameterSpace,
    SobolAnalysis,
)
from gemseo_mlmc._messages import describe_unknown, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._auto import Auto, Auto_Settings
from gemseo_mlmc.algos._base import BaseMultilevelAlgorithm
from gemseo_mlmc.algos._el_amri import MLMC_MLCV_Settings
from gemseo_mlmc.algos._factory import create_algorithm
from gemseo_mlmc.estimation._sobol import (
    SobolIndices,
    find_round_off,
    get_pick_freeze_masks,
)
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.execution._hierarchy import Levels
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.regressors._taylor import TAYLOR_NAMES
from gemseo_mlmc.results._sources import Index
from gemseo_mlmc.results._statistics import MultilevelStatistics
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.samplers._settings import BaseMultilevelSettings
from gemseo_mlmc.study._driver import run_study

_KEY = "multilevel_sobol"
_KINDS = ("first", "total")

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


def _choose_method(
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


def _read_indices(
    statistics: MultilevelStatistics, with_pairs: bool
) -> tuple[dict[str, dict[Index, Estimate]], dict[str, Array]]:
    """Return, by output, the estimates of the indices and the variance."""
    answers = statistics._answers
    inputs = range(sum(answers.record.input_sizes.values()))
    indices: list[Index] = [(kind, (i,)) for kind in _KINDS for i in inputs]
    if with_pairs:
        indices += [("second", pair) for pair in combinations(inputs, 2)]
    if answers.source.is_emulated and statistics.n_failures[-1]:
        warn("The indices take the emulator's word for the points where runs fail.")
    estimates = {}
    variances = {}
    for name, columns in locate(answers.record.output_sizes).items():
        estimates[name] = dict(zip(indices, answers.estimate_sobol(indices, columns)))
        variances[name] = answers.source.estimate_variance(columns).clip(0)
    return estimates, variances


class MultilevelSobolAnalysis(SobolAnalysis):
    """Sobol' indices of the last of several levels, from an emulator or by pick-freeze.

    It has the indices, the intervals and the plots of GEMSEO's ``SobolAnalysis``.
    """

    def compute_samples(  # type: ignore[override]
        self,
        levels: Levels,
        parameter_space: ParameterSpace,
        n_samples: float | None = None,
        output_names: str | Iterable[str] | None = (),
        algo_name: str = "",
        compute_second_order: bool = True,
        settings_model: BaseMultilevelSettings | None = None,
        **settings: Any,
    ) -> IODataset:
        """Run the levels.

        Args:
            levels: The levels, as for :func:`.estimate_statistics`.
            parameter_space: The uncertain variables, which must be independent.
            n_samples: The budget, in runs of the reference level.
            output_names: The outputs; by default, those that all the levels share.
            algo_name: The algorithm. By default ``"Auto"``, which makes an ordinary
                study and reads the indices off its emulator. The others use pick-freeze.
                So does the default, as ``"MLMC"`` for an open-ended hierarchy, and as
                ``"MLMC-MLCV"`` given ``rmse``, a setting that only this algorithm takes,
                or a store that holds its pick-freeze study.
            compute_second_order: Whether to estimate the indices of pairs. With ``d``
                inputs, three or more, a point of pick-freeze then takes ``2d + 2`` runs,
                not ``d + 2``.
            settings_model: The settings of the algorithm, as a model.
            **settings: Its settings, as keywords.

        Returns:
            The runs of the reference level.
        """
        algorithm, is_emulated = _choose_method(
            levels, algo_name, settings_model, settings
        )
        if n_samples is not None:
            settings["budget"] = n_samples
        model = algorithm._create_settings(settings_model, settings)
        context = algorithm._create_context(
            levels, parameter_space, output_names, model
        )
        if context.space.copula is not None:
            msg = (
                "Sobol' indices need independent inputs, and this space has a copula: "
                "with dependent inputs the variance does not split among them. Call "
                'estimate_statistics, and ask its result for "shapley_effect".'
            )
            raise ValueError(msg)
        if not is_emulated:
            context.needs_sample = True
            inputs = [(i,) for i in range(context.space.dimension)]
            context.masks = get_pick_freeze_masks(len(inputs), compute_second_order)
            context.statistic = SobolIndices([(k, i) for k in _KINDS for i in inputs])
        statistics = run_study(algorithm.ALGO_NAME, algorithm._create_sampler(context))
        self._algo_name = algorithm.ALGO_NAME
        self._input_names = list(context.space.sizes)
        self._output_names = list(statistics.names)
        self.dataset = statistics.dataset
        estimates, variances = _read_indices(statistics, compute_second_order)
        # As in GEMSEO, the dataset is all that another analysis needs, as its samples.
        self.dataset.misc[_KEY] = {
            "estimates": estimates,
            "report": statistics._record,
            "with_pairs": compute_second_order,
            "level": 0.95,
        }
        self.dataset.misc["output_variances"] = variances
        self.dataset.misc["output_standard_deviations"] = {
            name: variance**0.5 for name, variance in variances.items()
        }
        return self.dataset

    @property
    def _results(self) -> dict[str, Any]:
        if self.dataset is None or _KEY not in self.dataset.misc:
            msg = "There are no multilevel samples: call compute_samples first."
            raise ValueError(msg)
        return self.dataset.misc[_KEY]

    @property
    def output_variances(self) -> dict[str, Array]:
        """The variances of the outputs."""
        return self.dataset.misc["output_variances"]

    @property
    def output_standard_deviations(self) -> dict[str, Array]:
        """The standard deviations of the outputs."""
        return self.dataset.misc["output_standard_deviations"]

    @property
    def cost(self) -> float:
        """The cost of all the runs, in the unit of the budget."""
        return self._results["report"].cost

    @property
    def n_evaluations(self) -> Array:
        """The number of runs of each level."""
        return np.array(self._results["report"].n_evaluations)

    def _arrange(
        self, kind: str, output_names: Iterable[str], bounds: bool
    ) -> dict[str, Any]:
        """Return indices, or their bounds along a first axis, in GEMSEO's layout."""
        results = self._results
        columns = locate(results["report"].input_sizes)
        size = sum(map(len, columns.values()))
        arranged = {}
        for name in output_names:
            if name not in results["estimates"]:
                raise ValueError(describe_unknown("output", name, results["estimates"]))
            shape = (size, size) if kind == "second" else (size,)
            table = np.zeros((results["report"].output_sizes[name], 1 + bounds, *shape))
            for (other, inputs), estimate in results["estimates"][name].items():
                if other == kind:
                    values = (
                        estimate.compute_confidence_interval(results["level"])
                        if bounds
                        else [estimate.value]
                    )
                    table[(..., *inputs)] = table[(..., *inputs[::-1])] = np.transpose(
                        values
                    )
            rows = table if bounds else table[:, 0]
            if kind == "second":
                arranged[name] = [
                    {
                        a: {b: row[..., i[:, None], j] for b, j in columns.items()}
                        for a, i in columns.items()
                    }
                    for row in rows
                ]
            else:
                arranged[name] = [
                    {a: row[..., i] for a, i in columns.items()} for row in rows
                ]
        return arranged

    def compute_indices(  # type: ignore[override]
        self, output_names: str | Iterable[str] = (), confidence_level: float = 0.95
    ) -> SobolAnalysis.SensitivityIndices:
        """Compute the indices; those of pick-freeze may stray out of [0, 1].

        Args:
            output_names: The outputs; by default, all of them.
            confidence_level: The level of the intervals.

        Returns:
            The indices ``first``, ``second`` and ``total``.
        """
        self._results["level"] = confidence_level
        names = list(self._get_output_names(output_names))
        second = (
            self._arrange("second", names, False) if self._results["with_pairs"] else {}
        )
        self._indices = self.SensitivityIndices(
            self._arrange("first", names, False),
            second,
            self._arrange("total", names, False),
        )
        for name in names:
            self._check_variation(name)
        return self._indices

    def _check_variation(self, name: str) -> None:
        """Warn of indices that share out nothing but round-off."""
        view = self.dataset.get_view(OUTPUT_GROUP, name)
        runs = view.to_numpy(float)
        is_flat = find_round_off(runs)
        # The fixed boundary of a field has indices of exactly 0, which mislead nobody.
        noisy = np.flatnonzero(is_flat & (np.ptp(runs, axis=0) > 0))
        if is_flat.all() or len(noisy):
            part = "" if is_flat.all() else f" in its components {noisy[:10].tolist()}"
            warn(
                f'The output "{name}" is constant up to round-off{part} in the runs of '
                "the reference level: these Sobol' indices mean nothing."
            )

    def get_intervals(
        self, first_order: bool = True, output_names: str | Iterable[str] = ()
    ) -> dict[str, Any]:
        """Return the confidence intervals of the first-order or of the total indices.

        Args:
            first_order: Whether to return those of the first-order indices.
            output_names: The outputs; by default, all that have indices.

        Returns:
            By output, component and input, the lower and the upper bounds as two rows.
        """
        names = (
            self._get_output_names(output_names)
            if output_names
            else self.indices.first or self._output_names
        )
        return self._arrange("first" if first_order else "total", names, True)

    def get_second_order_intervals(self) -> dict[str, Any]:
        """Return the intervals of the pairs' indices, with the bounds as a first axis."""
        return self._arrange("second", self.indices.second, True)
