"""The result of a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from gemseo.core.discipline import Discipline
from pandas import DataFrame

from gemseo_mlmc._datasets import create_dataset
from gemseo_mlmc._gemseo import (
    INPUT_GROUP,
    OUTPUT_GROUP,
    PARAMETER_GROUP,
    BaseStatistics,
    BaseToleranceInterval,
    IODataset,
)
from gemseo_mlmc._messages import LOGGER, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._evidence import Evidence
from gemseo_mlmc.estimation._estimator import Estimator
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation._integrands import Identity
from gemseo_mlmc.estimation._statistics import Linear
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import Query
from gemseo_mlmc.functionals._curves import get_points
from gemseo_mlmc.functionals._derived import Function
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.planning._rates import Rates, fit_rates
from gemseo_mlmc.results._answers import Answers, keep_all
from gemseo_mlmc.results._derived import Derivation
from gemseo_mlmc.results._failure_regions import (
    FailureRegion,
    choose_tail,
    find_failure_regions,
)
from gemseo_mlmc.results._meshes import MeshConvergence, describe_convergence
from gemseo_mlmc.results._reach import REACH, estimate_reach
from gemseo_mlmc.results._record import StudyRecord
from gemseo_mlmc.results._review import review
from gemseo_mlmc.results._surrogate import MultilevelSurrogate
from gemseo_mlmc.results._validation import tabulate_validation
from gemseo_mlmc.results.report._diagnostics import list_diagnostics
from gemseo_mlmc.results.report._document import Document
from gemseo_mlmc.results.report._page import create_page
from gemseo_mlmc.results.report._summary import summarize
from gemseo_mlmc.results.report._view import View, to_frame
from gemseo_mlmc.runs.files._export import check_destination

Side: TypeAlias = BaseToleranceInterval.ToleranceIntervalSide
Values = dict[str, Array]


class MultilevelStatistics(BaseStatistics):
    """The statistics of the reference level, each with its error.

    Any statistic can be asked for, with no new model run. The ``compute_*`` methods give
    values alone, as in GEMSEO; :meth:`estimate` gives their errors too. Instances come
    from :func:`.estimate_statistics` and its kin.
    """

    def __init__(
        self,
        estimator: Estimator | None,
        record: StudyRecord,
        evidence: Evidence,
        space: InputSpace | None = None,
    ):
        # The base class wants a dataset, which is built only if it is asked for.
        self._estimator: Any = estimator
        # The runs that were made for a tail all count in it.
        may_thin = not record.is_tail_study
        estimator = estimator and replace(estimator, may_thin=may_thin)
        self._answers = Answers(estimator, record, evidence, space)
        self._record = record
        self._evidence = evidence
        self.name = f"MultilevelStatistics({record.algo_name})"
        self.names = list(record.output_sizes)
        self.n_variables = len(self.names)
        self.n_samples = sum(len(inputs) for inputs, _ in evidence.own[-1])

    def __repr__(self) -> str:
        return repr(summarize(self))

    def _repr_html_(self) -> str:
        return summarize(self)._repr_html_()

    def diagnose(self) -> Document:
        """Return, to be printed, the levels' costs and agreement, and the surrogates' scores."""
        return Document(list_diagnostics(self, View(self._answers)))

    @property
    def algo_name(self) -> str:
        """The name of the algorithm."""
        return self._record.algo_name

    @property
    def axes(self) -> Values:
        """The abscissas of the outputs that are curves."""
        return get_points(self._record.axes)

    @property
    def units(self) -> dict[str, str]:
        """The units of the variables that were given one."""
        return dict(self._record.units)

    @property
    def cost(self) -> float:
        """The cost of all the runs, in the unit of the budget; NaN without costs."""
        return np.nan if self._record.cost is None else self._record.cost

    @property
    def surrogate_cost(self) -> float:
        """The part of the cost that served only to train surrogates."""
        return self._record.surrogate_cost

    @property
    def level_names(self) -> list[str]:
        """The names of the levels."""
        return list(self._record.level_names)

    @property
    def level_costs(self) -> Array:
        """The cost of one run of each level, given or measured."""
        return np.array(self._record.level_costs or [np.nan] * len(self._evidence.own))

    @property
    def n_evaluations(self) -> Array:
        """The number of runs of each level, failed ones included."""
        return np.array(self._record.n_evaluations)

    @property
    def n_jacobians(self) -> Array:
        """The number of Jacobians of each level, bought at its ``jacobian_cost``."""
        return np.array(self._record.n_jacobians or [0] * len(self._evidence.own))

    @property
    def n_reused(self) -> Array:
        """The number of runs of each level that were brought, at no cost."""
        return np.array(
            [sum(len(x) for x, _ in blocks) for blocks in self._evidence.imported]
        )

    @property
    def n_failures(self) -> Array:
        """The number of failed runs of each level."""
        return np.array(self._record.n_failures)

    @property
    def warnings(self) -> list[str]:
        """The warnings about the study."""
        return list(self._record.warnings)

    @property
    def surrogate_q2(self) -> dict[str, Values]:
        """The predictivity Q^2 at held-out runs, by surrogate and by output."""
        return {name: self._split(np.array(q2)) for name, q2 in self._record.q2.items()}

    @property
    def rates(self) -> Rates | None:
        """The fitted rates of the mean, if there are two steps or more to fit them to."""
        if not self._record.is_open_ended and self.algo_name != "MLMC":
            return None
        groups = self._estimator.groups
        if len(groups) < 3:
            return None
        components = np.arange(sum(self._record.output_sizes.values()))
        error = Linear(Identity).estimate(self._estimator, components).error
        return fit_rates(
            error, np.array([group.size for group in groups]), self.level_costs
        )

    @property
    def gain(self) -> Values:
        """How many times more plain Monte Carlo would pay for the runs' error of the mean."""
        variances = self._answers.get("variance", {})
        reference = self.level_costs[-1] / self.cost
        gains = {}
        for name, mean in self._answers.get("mean", {}).items():
            plain = reference * variances[name].estimate.value
            ours = mean.estimate.error_budget["runs"] ** 2
            gains[name] = np.where(
                ours > 0, divide(plain, ours), np.where(plain > 0, np.inf, 1)
            )
        return gains

    def _split(self, values: Array) -> Values:
        return {k: values[c] for k, c in locate(self._record.output_sizes).items()}

    def estimate(self, name: str, **arguments: Any) -> dict[str, Estimate]:
        """Estimate a statistic of each output, with its error.

        Args:
            name: ``"mean"``, ``"variance"``, ``"standard_deviation"``,
                ``"variation_coefficient"``, ``"median"``, ``"reach_probability"`` (the
                share of the runs whose curve gets to each point), or one of the following.
            **arguments: ``noise=False`` for the ``"variance"`` or the
                ``"standard_deviation"`` that the inputs make without the simulator's noise;
                ``std_factor`` for ``"margin"``; ``order`` for the central
                ``"moment"``, a ``"quartile"`` or a ``"percentile"``; ``prob`` for
                ``"quantile"`` and ``"superquantile"``;
                ``thresh``, by output name, and ``greater`` for
                ``"probability"`` and ``"joint_probability"``; ``other``, the name of a
                scalar input or output, for ``"covariance"``, and of an input for
                ``"first_order_index"``, ``"total_index"`` and ``"shapley_effect"``.
                These three also take a list of inputs, and ``aggregate=True`` for one
                index of all the components, weighted by their variance.
                ``greater`` may be given by output; with ``system="any"`` or ``"all"``,
                a probability is that of any or all of the limits, named ``"system"``.

        Returns:
            The estimates, by output name.
        """
        if name == REACH and not arguments:
            return estimate_reach(self._answers)
        estimates = {}
        for output, answer in self._answers.get(name, arguments).items():
            for message in answer.warnings:
                warn(f'Output "{output}": {message}')
            estimates[output] = replace(
                answer.estimate, value=answer.estimate.value.copy()
            )
        return estimates

    def estimate_mesh_convergence(
        self, name: str = "mean", **arguments: Any
    ) -> dict[str, MeshConvergence]:
        """Estimate a statistic on each mesh, with its order and its grid convergence index.

        Args:
            name: The statistic, as for :meth:`estimate`, but no sensitivity index.
            **arguments: Its arguments.

        Returns:
            The convergence, by output name.
        """
        return describe_convergence(self._answers, name, arguments)

    def derive(
        self,
        /,
        axes: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        **functions: Function,
    ) -> MultilevelStatistics:
        """Return the statistics of new outputs, computed from every run; no model is run.

        Args:
            axes: The axes of the new outputs that are curves. By default, one that has the
                size of an old axis takes it.
            units: Their units.
            **functions: For each, as ``peak=lambda y: y["voltage"].max(axis=1)``, a
                function of a dictionary of the outputs and inputs, each shaped
                ``(n_runs, size)``. It returns a number or a row for each run. A curve
                that ends early has NaN after its end.

        Returns:
            A result that has the new outputs alone.
        """
        old = self._answers
        new = Derivation(functions, old.record, old.evidence, axes or {}, units or {})
        estimator = old.estimator and new.convert(old.estimator)
        result = MultilevelStatistics(estimator, new.record, new.evidence, old.space)
        review(result._answers)
        new.record.history = []
        new.record.warnings = list(dict.fromkeys(new.record.warnings))
        for message in new.record.warnings:
            if message not in old.record.warnings:
                warn(message)
        return result

    def forecast_cost(
        self, rmse: float, statistic: str = "mean", **arguments: Any
    ) -> float:
        """Forecast the total budget for some standard error of a statistic.

        Args:
            rmse: The standard error, for every output component.
            statistic: The name of the statistic.
            **arguments: Its arguments, as for :meth:`estimate`.

        Returns:
            The budget, with the runs made so far; their cost if the error is reached;
            infinity if the mesh and the measured inputs alone leave a larger one.
        """
        if not (isinstance(rmse, Real) and 0 < rmse < np.inf):
            msg = f"rmse must be a positive number; got {rmse!r}."
            raise ValueError(msg)
        return self._answers.forecast(rmse, statistic, arguments)

    def _compute(self, name: str, **arguments: Any) -> Values:
        return {k: e.value for k, e in self.estimate(name, **arguments).items()}

    def compute_mean(self) -> Values:
        """Compute the mean."""
        return self._compute("mean")

    def compute_variance(self) -> Values:
        """Compute the variance."""
        return self._compute("variance")

    def compute_standard_deviation(self) -> Values:
        """Compute the standard deviation."""
        return self._compute("standard_deviation")

    def compute_variation_coefficient(self) -> Values:
        """Compute the standard deviation over the mean."""
        return self._compute("variation_coefficient")

    def compute_moment(self, order: int) -> Values:
        """Compute a central moment."""
        return self._compute("moment", order=order)

    def compute_covariance(self, other: str) -> Values:
        """Compute the covariance with a scalar input or output."""
        return self._compute("covariance", other=other)

    def compute_probability(
        self, thresh: Mapping[str, Any], greater: bool = True
    ) -> Values:
        """Compute the probability of being at or above a threshold, or at or below."""
        return self._compute("probability", thresh=thresh, greater=greater)

    def compute_joint_probability(
        self, thresh: Mapping[str, Any], greater: bool = True
    ) -> dict[str, float]:
        """Compute the probability that all the components of an output do so."""
        values = self._compute("joint_probability", thresh=thresh, greater=greater)
        return {name: float(value[0]) for name, value in values.items()}

    def compute_quantile(self, prob: float) -> Values:
        """Compute a quantile."""
        return self._compute("quantile", prob=prob)

    def _find_extreme(self, reduce: np.ufunc, level: float) -> Values:
        blocks = self._evidence.list_blocks()
        seen = self._split(reduce.reduce([reduce.reduce(y) for _, y in blocks]))
        if self._answers.estimator is None:
            # Chosen runs are no sample, and the other statistics are the emulator's.
            LOGGER.warning("This extreme is the emulator's, at a probability of 1e-14.")
            found = self.compute_quantile(level)
            if self._record.meshes:
                return found
            return {name: reduce(own, found[name]) for name, own in seen.items()}
        LOGGER.warning(
            "An extreme has no multilevel estimate: this is that of the %s runs of the "
            "reference level.",
            self.n_samples,
        )
        return seen

    def compute_minimum(self) -> Values:
        """Return the least output of the reference's runs, or of the emulator if it answers."""
        return self._find_extreme(np.fmin, 0.0)

    def compute_maximum(self) -> Values:
        """Return the greatest output of the reference's runs, or of the emulator if it answers."""
        return self._find_extreme(np.fmax, 1.0)

    def compute_range(self) -> Values:
        """Return the maximum less the minimum."""
        lowest = self.compute_minimum()
        return {
            name: top - lowest[name] for name, top in self.compute_maximum().items()
        }

    def compute_tolerance_interval(
        self, coverage: float, confidence: float = 0.95, side: Side = Side.BOTH
    ) -> dict[str, list[BaseToleranceInterval.Bounds]]:
        """Compute bounds that hold a share of the outputs, with some confidence.

        They are confidence bounds of quantiles, infinite when the runs are too few.

        Args:
            coverage: The share.
            confidence: The confidence, above one half.
            side: Which bounds are finite.

        Returns:
            For each output, the bounds of each component.
        """
        if not (0 < coverage < 1 and 0.5 < confidence < 1):
            msg = (
                "coverage must be between 0 and 1, and confidence between 0.5 and 1; "
                f"got {coverage} and {confidence}."
            )
            raise ValueError(msg)
        side = Side(side)
        n_sides = 2 if side == Side.BOTH else 1
        tail = (1 - coverage) / n_sides
        level = 1 - 2 * (1 - confidence) / n_sides
        sizes = self._record.output_sizes
        bounds = {
            k: np.repeat([[-np.inf], [np.inf]], n, axis=1) for k, n in sizes.items()
        }
        for row, (prob, other) in enumerate(
            [(tail, Side.UPPER), (1 - tail, Side.LOWER)]
        ):
            if side != other:
                for name, estimate in self.estimate("quantile", prob=prob).items():
                    bounds[name][row] = estimate.compute_confidence_interval(level)[row]
        return {
            name: [BaseToleranceInterval.Bounds(*pair[:, None]) for pair in table.T]
            for name, table in bounds.items()
        }

    def create_surrogate(self, with_std: bool = False) -> Discipline:
        """Create a discipline from the uncertain variables to the reference's outputs.

        It is the emulator of all the runs, and runs no model. Its inputs default to
        their medians, and its Jacobian comes from finite differences. It holds where
        the inputs' distribution lies, and does not tell where runs fail.

        Args:
            with_std: Whether each output ``y`` comes with ``y_std``, the standard deviation
                of its error: that of the emulator, of any mesh, and of any noise.
        """
        return MultilevelSurrogate(
            self._answers.posterior, self._record.layout, with_std
        )

    def validate(self) -> DataFrame:
        """Return the emulator's prediction of each run, made without that run.

        Its hyperparameters are fitted without the run too, but for the minor components of
        a curve. These errors give :attr:`surrogate_q2`, set the scale of the standard
        errors, and widen the intervals if they are too large.

        Returns:
            A row for each run and output component, with the columns ``level``,
            ``output``, ``actual``, ``predicted`` and ``standard_error``.
        """
        return tabulate_validation(self._answers.posterior, self._record)

    def find_failure_regions(
        self,
        thresh: Mapping[str, Any] | None = None,
        greater: bool | Mapping[str, bool] = True,
        system: str | None = None,
    ) -> list[FailureRegion]:
        """Find where a limit is passed, according to the emulator of the runs.

        Args:
            thresh: The limits, by output name. By default, the tail that the study was
                tuned for, be it a probability or a quantile.
            greater: Whether to fail is to be at or above a limit, or else at or below.
            system: ``"any"`` or ``"all"``, to make one event of several limits.

        Returns:
            For each limit, the separate regions that hold at least 1% of its probability,
            the largest first; none if the emulator never passes it.
        """
        query = choose_tail(self._record, thresh, greater, system)
        return find_failure_regions(self._answers, query)

    def to_dataframe(
        self, statistics: Sequence[str | Query] = (), level: float = 0.95
    ) -> DataFrame:
        """Return a row for each output component and statistic, with its error.

        Args:
            statistics: Names, or pairs of a name and its arguments, as in :meth:`estimate`.
                By default, the one that the study was tuned for, the mean and the standard
                deviation.
            level: The confidence level of the columns ``lower`` and ``upper``.
        """
        given = [statistics] if isinstance(statistics, str) else statistics
        queries = [(one, {}) if isinstance(one, str) else one for one in given]
        view = View(self._answers)
        rows = [
            row
            for query in queries or view.list_queries()
            for own in view.read(query, select=keep_all, level=level).values()
            for row in own
        ]
        for message in view.list_warnings(rows):
            warn(message)
        return to_frame(rows)

    def write_report(
        self,
        path: str | Path,
        thresh: Mapping[str, Any] | None = None,
        greater: bool | Mapping[str, bool] = True,
        system: str | None = None,
        title: str = "",
        outputs: str | Sequence[str] = (),
        labels: Mapping[str, str] | None = None,
        risk: float | Mapping[str, float] | None = None,
    ) -> Path:
        """Write the report: one HTML file, which opens offline and prints.

        Args:
            path: The file.
            thresh: Limits to report on, as for :meth:`find_failure_regions`. By default,
                the tail that the study was tuned for, if any.
            greater: Whether to fail is to be at or above a limit, or else at or below.
            system: ``"any"`` or ``"all"``, to make one event of several limits.
            title: The title; by default, it names the outputs.
            outputs: The outputs to show, the main one first; by default, all. One that
                has a limit is always shown.
            labels: What to call inputs, outputs and axes, by name.
            risk: The probability with which a limit may be passed, or one by output
                (``"system"`` for a system); each limit then holds, fails or is in doubt.

        Returns:
            The path of the file.
        """
        path = Path(path).expanduser()
        record = self._record
        check_destination(path)
        if path.suffix.lower() in (".pdf", ".docx", ".xlsx", ".png"):
            warn(
                f'The report is HTML, though named "{path.name}": print it from a browser.'
            )
        has_tail = (
            thresh is not None or system or greater is not True or record.is_tail_study
        )
        tail = choose_tail(record, thresh, greater, system) if has_tail else None
        page = create_page(self, title, tail, outputs, labels, risk)
        path.write_text(page, "utf-8")
        return path

    def _to_dataset(self, levels: Sequence[int]) -> IODataset:
        record = self._record
        blocks = [
            (k, *block) for k in levels for block in self._evidence.list_blocks(k)
        ]
        # A column, unlike an attribute, survives a file. Failed runs leave holes.
        is_random = record.is_random and not any(record.n_failures)
        marks = [np.tile([level, is_random], (len(x), 1)) for level, x, _ in blocks]
        mark_sizes = {"level": 1, "is_random": 1}
        _, inputs, outputs = zip(*blocks)
        return create_dataset(
            {
                INPUT_GROUP: (np.vstack(inputs), record.run_sizes),
                OUTPUT_GROUP: (np.vstack(outputs), record.output_sizes),
                PARAMETER_GROUP: (np.vstack(marks), mark_sizes),
            }
        )

    @cached_property
    def dataset(self) -> IODataset:  # type: ignore[override]
        """The runs of the reference level."""
        return self._to_dataset([len(self._evidence.own) - 1])

    def to_dataset(self) -> IODataset:
        """Return all the successful runs, with their level as the variable ``level``.

        The variable ``is_random`` is 1 if the points are independent random draws, and
        otherwise 0: an average over them is then not an estimate of the mean.
        """
        return self._to_dataset(range(len(self._evidence.own)))
