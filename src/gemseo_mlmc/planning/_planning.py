"""Allocations for a known covariance, with no model run."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from prettytable import PrettyTable

from gemseo_mlmc._limits import MAX_LEVELS
from gemseo_mlmc._messages import describe_unknown, warn
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation._weights import Coefficient
from gemseo_mlmc.planning._acv import FAMILIES, AcvPlanner, round_sizes
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.planning._blue import (
    BluePlanner,
    Members,
    get_max_group_size,
    get_root,
    list_blue_contrasts,
    list_mean_terms,
)

PLANNED_ALGORITHMS = ("MC", "MLMC", *FAMILIES, "MLBLUE")
_MAX_PLANNED_BUDGET = 1e15


@dataclass(frozen=True)
class Allocation:
    """Where to run the levels; costs are in runs of the reference."""

    algo_name: str
    """The algorithm."""

    groups: dict[tuple[int, ...], int]
    """For each set of levels, the number of points at which all of them are run."""

    n_evaluations: Array
    """The number of runs of each level."""

    cost: float
    """The cost."""

    variance: float
    """The variance of the estimator of the mean."""

    gain: float
    """The variance of plain Monte Carlo at the same cost, over this one."""

    gap: float | None = None
    """For MLBLUE: no plan of this budget has a variance below ``variance/(1 + gap)``.

    Above 12 levels, this holds among the groups that were considered.
    """

    def __str__(self) -> str:
        table = PrettyTable(["Levels", "Points"], align="r")
        table.add_rows([[str(list(group)), n] for group, n in self.groups.items()])
        gap = "" if self.gap is None else f", within {self.gap:.2%} of the optimum"
        return (
            f"{self.algo_name}: cost {self.cost:.6g}, variance {self.variance:.4g}, "
            f"gain {self.gain:.4g} over Monte Carlo{gap}\n{table}"
        )


class Comparison(dict[str, Allocation]):
    """Allocations by algorithm name, which print as a table."""

    def __str__(self) -> str:
        columns = [
            "Algorithm",
            "Standard error",
            "Gain over MC",
            "Cost",
            "Runs by level",
        ]
        table = PrettyTable(columns, align="r")
        for name, plan in self.items():
            numbers = (
                f"{plan.variance**0.5:.3g}",
                f"{plan.gain:.4g}",
                f"{plan.cost:.6g}",
            )
            table.add_row([name, *numbers, " ".join(map(str, plan.n_evaluations))])
        return str(table)


def to_correlation(covariance: Array) -> Array:
    """Return correlations; a constant level is correlated with no other."""
    scales = divide(1.0, np.sqrt(np.maximum(np.einsum("...kk->...k", covariance), 0)))
    correlation = np.clip(covariance * scales[..., None] * scales[..., None, :], -1, 1)
    return np.where(np.eye(covariance.shape[-1]) > 0, 1.0, correlation)


def _to_array(name: str, values: ArrayLike) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        msg = f"The {name} must be a regular array of numbers; got {values!r}."
        raise ValueError(msg) from None
    if not np.isfinite(array).all():
        msg = f"The {name} must be finite; got NaN or infinity."
        raise ValueError(msg)
    return array


def _check(covariance: ArrayLike, costs: ArrayLike) -> tuple[Array, Array]:
    """Return the covariance, and the costs in runs of the reference."""
    matrix = _to_array("covariance", covariance)
    prices = _to_array("costs", costs)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] <= MAX_LEVELS:
        msg = (
            f"The covariance must be a square matrix of 1 to {MAX_LEVELS} levels; "
            f"got the shape {matrix.shape}."
        )
        raise ValueError(msg)
    if prices.shape != (len(matrix),):
        msg = f"The covariance has {len(matrix)} levels, but there are {prices.size} costs."
        raise ValueError(msg)
    if (prices <= 0).any():
        msg = f"The costs must be positive; got {prices.tolist()}."
        raise ValueError(msg)
    if prices.max() > prices[-1]:
        warn(
            "A level costs more than the last, the reference: the order may be reversed."
        )
    roots = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.where(roots > 0, roots, roots.max() or 1.0)
    scaled = matrix / scales / scales[:, None]
    if np.abs(scaled - scaled.T).max() > 1e-6:
        i, j = np.unravel_index(np.abs(scaled - scaled.T).argmax(), scaled.shape)
        msg = (
            f"The covariance must be symmetric; entry ({i}, {j}) is {matrix[i, j]} "
            f"and entry ({j}, {i}) is {matrix[j, i]}."
        )
        raise ValueError(msg)
    lowest = np.linalg.eigvalsh((scaled + scaled.T) / 2)[0]
    if lowest < -1e-8:
        msg = (
            "The covariance must be positive semidefinite; its correlation matrix has "
            f"the eigenvalue {lowest:.3g}. Estimate all its entries on the same points, "
            "and keep all their digits."
        )
        raise ValueError(msg)
    return (matrix + matrix.T) / 2, prices / prices[-1]


def compute_least_variance(
    covariance: Array,
    sizes: Mapping[Members, float],
    base: Sequence[Coefficient],
    contrasts: Sequence[Sequence[Coefficient]],
) -> float:
    """Return the least variance of ``base + sum(theta * contrast)``."""
    scales = np.sqrt(np.diag(covariance))
    root = get_root(to_correlation(covariance)) * scales
    counts = [max(size, 1e-9) for size in sizes.values()]
    columns = np.zeros((1 + len(contrasts), len(sizes), len(root)))
    for column, terms in zip(columns, [base, *contrasts]):
        for index, key, coefficient in terms:
            column[index] += coefficient * root[:, key.level] / counts[index] ** 0.5
    residual, *others = columns.reshape(len(columns), -1)
    if others:
        matrix = divide(np.transpose(others), np.linalg.norm(others, axis=1))
        residual = residual - matrix @ np.linalg.lstsq(matrix, residual, rcond=1e-13)[0]
    return float(residual @ residual)


class _Planner:
    """Plans for one covariance."""

    def __init__(
        self, covariance: ArrayLike, costs: ArrayLike, n_reference: int | None
    ):
        self._covariance, self._costs = _check(covariance, costs)
        self._correlation = to_correlation(self._covariance)
        self._reference = len(self._costs) - 1
        self._n_reference = n_reference
        self._blue: BluePlanner | None = None
        if n_reference is not None and not (
            isinstance(n_reference, Integral) and n_reference > 0
        ):
            msg = (
                f"n_reference_runs must be a positive whole number; got {n_reference}."
            )
            raise ValueError(msg)

    def _get_cost(self, sizes: Mapping[Members, float]) -> float:
        return sum(n * self._costs[list(group)].sum() for group, n in sizes.items())

    def get_least_budget(self, algo_name: str) -> float:
        size = self._n_reference or 1
        if algo_name != "MLMC" or not self._reference:
            return size
        prices = self._costs + np.append(0, self._costs[:-1])
        return float(prices[:-1].sum() + size * prices[-1])

    def plan(self, algo_name: str, budget: float) -> Allocation:
        least = self.get_least_budget(algo_name)
        if budget < least - SLACK:
            msg = (
                f"The budget of {budget:g} is below the {least:.6g} runs of the "
                f"reference that the smallest {algo_name} plan costs."
            )
            raise ValueError(msg)
        bound = None
        if algo_name == "MLBLUE":
            sizes, variance, bound = self._plan_blue(budget)
        elif algo_name == "MLMC":
            sizes, variance = self._plan_mlmc(budget)
        else:
            size = self._n_reference or int(budget + SLACK)
            alone: dict[Members, int] = {(self._reference,): size}
            plans = [(alone, self._covariance[-1, -1] / size)]
            if algo_name != "MC":
                plans.append(self._plan_acv(algo_name, budget))
            if algo_name == "ACV-KL":
                plans.append(self._plan_acv("ACV-MF", budget))
            sizes, variance = min(plans, key=lambda plan: plan[1])
        counts = np.zeros(len(self._costs), dtype=np.int64)
        for group, size in sizes.items():
            counts[list(group)] += size
        cost = min(float(counts @ self._costs), budget)
        gain = self._covariance[-1, -1] / cost / variance if variance else 1.0
        gap = None if bound is None else max(variance / bound - 1, 0) if bound else 0.0
        return Allocation(
            algo_name, sizes, counts, cost, float(variance), float(gain), gap
        )

    def _plan_blue(self, budget: float) -> tuple[dict[Members, int], float, float]:
        if self._blue is None:
            self._blue = BluePlanner(self._correlation, self._costs)
            warn_of_group_limit(len(self._costs))
        sizes, bound = self._blue.plan(budget, self._n_reference)
        base = list_mean_terms(sizes, self._reference)
        contrasts = list_blue_contrasts(list(sizes))
        variance = compute_least_variance(self._covariance, sizes, base, contrasts)
        return sizes, variance, bound * float(self._covariance[-1, -1])

    def _round(
        self, sizes: dict[Members, float], budget: float, least: int = 0
    ) -> dict[Members, int]:
        first, *others = sizes
        if self._n_reference is None:
            return round_sizes(sizes, self._costs, budget, least)
        left = budget - self._n_reference * self._costs[list(first)].sum()
        rest = {g: sizes[g] for g in others if sizes[g] >= 1 or least}
        rounded = round_sizes(rest, self._costs, left, least) if rest else {}
        return {first: self._n_reference, **rounded}

    def _plan_acv(self, family: str, budget: float) -> tuple[dict[Members, int], float]:
        bounds = (self._n_reference or 1, self._n_reference or np.inf)
        planner = AcvPlanner(family, self._correlation, self._costs)
        structure, fractions = planner.optimize(budget, bounds)
        sizes = self._round(fractions, budget)
        if self._get_cost(sizes) > budget + SLACK:
            return sizes, np.inf
        terms = list_mean_terms(sizes, self._reference), structure.list_contrasts(sizes)
        return sizes, compute_least_variance(self._covariance, sizes, *terms)

    def _plan_mlmc(self, budget: float) -> tuple[dict[Members, int], float]:
        variances = {}
        fractions = {}
        for level in range(self._reference, -1, -1):
            group = tuple(range(max(level - 1, 0), level + 1))
            signs = np.array([-1.0, 1.0])[-len(group) :]
            variances[group] = max(
                signs @ self._covariance[np.ix_(group, group)] @ signs, 0
            )
            fractions[group] = np.sqrt(
                variances[group] / self._costs[list(group)].sum()
            )
        total = self._get_cost(fractions) or 1
        sizes = self._round(
            {g: n * budget / total for g, n in fractions.items()}, budget, 1
        )
        return sizes, sum(variances[group] / size for group, size in sizes.items())

    def solve(
        self, algo_name: str, budget: float | None, rmse: float | None
    ) -> Allocation:
        for name, value in (("budget", budget), ("rmse", rmse)):
            if value is not None and not 0 < value < np.inf:
                msg = f"The {name} must be positive and finite; got {value}."
                raise ValueError(msg)
        if budget is None and rmse is None:
            msg = "Give a budget, an rmse, or both."
            raise ValueError(msg)
        most = min(budget or np.inf, _MAX_PLANNED_BUDGET)
        largest = self.plan(algo_name, most)
        if rmse is None:
            return largest
        if largest.variance <= rmse**2:
            least = self.get_least_budget(algo_name)
            return _find_cheapest(
                lambda b: self.plan(algo_name, b), largest, least, rmse
            )
        message = (
            f"The rmse of {rmse:g} is out of reach of {algo_name}, which gets down to "
            f"{largest.variance**0.5:.3g} with these runs of the reference and this budget."
        )
        if budget is None:
            raise ValueError(message)
        warn(message)
        return largest


def _find_cheapest(
    plan: Callable[[float], Allocation], best: Allocation, low: float, rmse: float
) -> Allocation:
    """Find the least budget that reaches an rmse, by a bracketed search from a plan that does."""
    high = best.cost
    budget = max(high * best.variance / rmse**2, low)
    for attempt in range(40):
        trial = plan(budget)
        if trial.variance <= rmse**2:
            best = trial
            high = trial.cost
        else:
            low = budget
        if high <= 1.002 * low or best.variance >= 0.998 * rmse**2:
            break
        # The variance falls as 1 / cost, unless the reference's count is held.
        budget *= 1.001 * trial.variance / rmse**2
        if attempt > 3 or not low < budget < high:
            budget = min(np.sqrt(low * high), low * 2**attempt if attempt else np.inf)
    return best


def warn_of_group_limit(n_levels: int) -> None:
    """Say so if MLBLUE cannot consider every group."""
    size = get_max_group_size(n_levels)
    if size < n_levels:
        warn(
            f"With {n_levels} levels, MLBLUE limits the size of its groups to {size}, "
            "besides those made of the cheapest levels."
        )


def plan_allocation(
    covariance: ArrayLike,
    costs: ArrayLike,
    budget: float | None = None,
    algo_name: str = "MLBLUE",
    *,
    rmse: float | None = None,
    n_reference_runs: int | None = None,
) -> Allocation:
    """Plan the runs that estimate the mean of the last level.

    Args:
        covariance: The covariance matrix of the levels; the reference is last.
        costs: The cost of a run of each level, in any one unit.
        budget: The largest cost, in runs of the reference.
        algo_name: ``"MC"``, ``"MLMC"``, ``"MFMC"``, ``"W-RDiff"``, ``"ACV-IS"``,
            ``"ACV-MF"``, ``"ACV-KL"`` or ``"MLBLUE"``.
        rmse: The standard error to reach at the least cost.
        n_reference_runs: The number of runs of the reference, if it is fixed.
            They count in the budget.

    Returns:
        The allocation.
    """
    if algo_name not in PLANNED_ALGORITHMS:
        raise ValueError(
            describe_unknown("planning algorithm", algo_name, PLANNED_ALGORITHMS)
        )
    return _Planner(covariance, costs, n_reference_runs).solve(algo_name, budget, rmse)


def compare_allocations(
    covariance: ArrayLike,
    costs: ArrayLike,
    budget: float | None = None,
    *,
    rmse: float | None = None,
    n_reference_runs: int | None = None,
) -> Comparison:
    """Plan with every algorithm that can; the arguments are :func:`plan_allocation`'s.

    Returns:
        The allocations by algorithm name; print them to get a table.
    """
    planner = _Planner(covariance, costs, n_reference_runs)
    comparison = Comparison()
    errors = []
    for name in PLANNED_ALGORITHMS:
        try:
            comparison[name] = planner.solve(name, budget, rmse)
        except ValueError as error:
            errors.append(error)
    if not comparison:
        raise errors[-1]
    return comparison
