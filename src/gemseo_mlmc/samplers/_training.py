"""The start of the named algorithms: the runs that train their surrogates, then a pilot."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from gemseo_mlmc._gemseo import BaseRegressor, BaseRegressorSettings
from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation._groups import Group, Key
from gemseo_mlmc.inputs._designs import name_design
from gemseo_mlmc.regressors._columns import JointSurrogates, Sum
from gemseo_mlmc.regressors._predictors import Predictor, adopt_regressor
from gemseo_mlmc.regressors._taylor import TAYLOR_NAMES
from gemseo_mlmc.runs._table import Request
from gemseo_mlmc.samplers._context import Context, SampleBlock
from gemseo_mlmc.samplers._families import (
    GivenFamily,
    SurrogateFamily,
    TaylorFamily,
    climb_steps,
)
from gemseo_mlmc.samplers._fitted_family import FittedFamily
from gemseo_mlmc.samplers._groups import GroupSampler
from gemseo_mlmc.samplers._sampler import Conclusion
from gemseo_mlmc.samplers._settings import BaseSurrogateSettings, get_at_level
from gemseo_mlmc.samplers._state import State

_SHARE = 0.3
"""The share of the budget that trains the surrogates, by default."""

_NOMINAL_BUDGET = 300
"""The budget that sets the number of training runs when only an rmse is given."""

_MIN_SIZE = 3

_POINTS_PER_CONTROL = 4
"""With fewer points for each fitted weight, fitting costs more than it gains."""


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _list_kinds(surrogate: Any, n_levels: int) -> dict[str, Any]:
    """Return by name the kinds of surrogate: a name, settings, or a regressor per level."""

    def is_trained(value: Any) -> bool:
        return _is_list(value) and all(isinstance(v, BaseRegressor) for v in value)

    kinds: dict[str, Any] = {}
    is_several = _is_list(surrogate) and not is_trained(surrogate)
    for kind in surrogate if is_several else [surrogate]:
        if isinstance(kind, BaseRegressor):
            kind = [kind] * n_levels
        if isinstance(kind, str):
            name = kind
        elif isinstance(kind, BaseRegressorSettings):
            name = type(kind).__name__.removesuffix("_Settings")
        elif is_trained(kind) and len(kind) == n_levels:
            name = "given"
        else:
            msg = (
                "surrogate must be a name, a regressor's settings, a trained regressor, "
                f"{n_levels} of these last, or a list of such kinds; got {surrogate!r}."
            )
            raise TypeError(msg)
        if isinstance(kind, str) and kind in kinds.values():
            msg = f'surrogate names "{kind}" twice: give each kind once.'
            raise ValueError(msg)
        kinds[f"{name} {len(kinds) + 1}" if name in kinds else name] = kind
    return kinds


def _adopt_steps(context: Context, regressors: Any) -> dict[int, Predictor]:
    """Return the user's surrogates of the steps, by the level that each leads to."""
    if regressors is None:
        return {}
    n_steps = len(context.hierarchy) - 1
    if not (
        _is_list(regressors)
        and len(regressors) == n_steps
        and all(one is None or isinstance(one, BaseRegressor) for one in regressors)
    ):
        msg = (
            f"step_surrogates must be a list with, for each of the {n_steps} steps between "
            f"levels, a trained regressor or None; got {regressors!r}."
        )
        raise TypeError(msg)
    return {
        level: adopt_regressor(one, context.space, context.hierarchy.output_names)
        for level, one in enumerate(regressors, 1)
        if one is not None
    }


class Training:
    """The families of surrogates that the settings ask for, and the runs that they need.

    Args:
        context: The problem and its runs.
        sums: The columns of a family, as combinations of its surrogates. With none,
            there is no family and no training run.
    """

    def __init__(self, context: Context, sums: Mapping[Key, Sum]) -> None:
        self._context = context
        self._settings = settings = cast(BaseSurrogateSettings, context.settings)
        kinds = _list_kinds(settings.surrogate, len(context.hierarchy)) if sums else {}
        steps = _adopt_steps(context, settings.step_surrogates) if sums else {}
        self.families: list[SurrogateFamily] = []
        for name, kind in kinds.items():
            suffix = f" ({name})" if len(kinds) > 1 else ""
            own = {} if self.families else steps
            if _is_list(kind):
                self.families.append(GivenFamily(context, sums, own, suffix, kind))
                continue
            # No run is spent on a level that the user's steps lead to.
            climbed = {key: climb_steps(terms, own) for key, terms in sums.items()}
            family = TaylorFamily if kind in TAYLOR_NAMES else FittedFamily
            self.families.append(family(context, climbed, own, suffix, kind))
        if steps and not self.families[0].predictors:
            self.families[0].warnings.append(
                "step_surrogates is not used: this algorithm controls none of these steps."
            )
        self.fitted = [f for f in self.families if isinstance(f, FittedFamily)]
        self._levels = sorted({k for family in self.fitted for k in family.levels})
        """The levels that are run on the design."""

    @property
    def requests(self) -> list[Request]:
        """The training runs."""
        return list({r.key: r for f in self.families for r in f.requests}.values())

    @property
    def warnings(self) -> list[str]:
        """What went wrong in the training."""
        return [text for family in self.families for text in family.warnings]

    def _get_sizes(self, spare: float) -> dict[int, int]:
        context = self._context
        sizes = self._settings.surrogate_sizes
        if sizes is not None:
            if len(sizes) != len(context.hierarchy) or any(
                not _MIN_SIZE <= sizes[level] <= context.max_size
                for level in self._levels
            ):
                msg = (
                    f"surrogate_sizes must have one size for each of the "
                    f"{len(context.hierarchy)} levels, from {_MIN_SIZE} to "
                    f"{context.max_size} for the levels {self._levels}; got {sizes}."
                )
                raise ValueError(msg)
            return {level: sizes[level] for level in self._levels}
        costs = context.costs[self._levels]
        share = _SHARE * (context.stop.budget or _NOMINAL_BUDGET)
        most = max(family.trainer.max_size for family in self.fitted)
        counts = np.clip(share / len(costs) / costs, _MIN_SIZE, most).astype(int)
        if counts @ costs > spare:
            counts[:] = _MIN_SIZE
        return dict(zip(self._levels, counts.tolist()))

    def _set_design(self, requests: list[Request]) -> None:
        for family in self.fitted:
            family.requests = requests

    def read(self) -> bool:
        """Find the training runs in the table; tell whether every level has some."""
        if not self.fitted:
            return True
        context = self._context
        designs = [key for key in context.sizes if key.kind == "design"]
        requests = [
            Request(context.open_stream(key.origin), key.level, context.sizes[key])
            for key in sorted(designs)
            if key.origin == designs[-1].origin and context.sizes[key] >= _MIN_SIZE
        ]
        self._set_design(requests)
        return {request.level for request in requests} >= set(self._levels)

    def plan(self, spare: float) -> None:
        """Choose the training runs; ``spare`` is the budget less the smallest pilot's cost."""
        if not self.fitted:
            return
        context = self._context
        self._set_design([])
        sizes = self._get_sizes(spare - context.get_price_of(self.requests))
        name = name_design(
            context.seed, self._settings.doe_algo_name, [*sizes.values()]
        )
        stream = context.open_stream(name)
        self._set_design([Request(stream, level, n) for level, n in sizes.items()])

    def fit(self) -> JointSurrogates:
        """Return the surrogates."""
        return JointSurrogates([family.fit() for family in self.families])

    def compute_q2(self, blocks: Sequence[SampleBlock]) -> dict[str, Array]:
        """Return the predictivity of each surrogate, at runs that it has not seen."""
        return {k: q2 for f in self.families for k, q2 in f.compute_q2(blocks).items()}


def count_controls(group: Group) -> int:
    """Return how many control variates a group has the points to fit."""
    return max(group.size - 2, 0) // _POINTS_PER_CONTROL


class TrainedSampler(GroupSampler):
    """A sampler whose surrogates, if it has any, are trained once on runs of their own.

    Args:
        context: The problem and its runs.
        sums: The surrogates' columns, as combinations of :class:`.Training`'s surrogates.
    """

    def __init__(self, context: Context, sums: Mapping[Key, Sum] | None) -> None:
        super().__init__(context)
        self._training = Training(context, sums or {})
        self.learns = bool(self._training.fitted)
        self.families = range(len(self._training.families))
        """The kinds of surrogate, each of which has all the columns."""

    def list_keys(self, keys: Iterable[Key]) -> list[Key]:
        """Return the names of some columns in every family."""
        return [key._replace(family=k) for key in keys for k in self.families]

    def settle(self) -> None:
        """Drop the blocks just read, unless the table has the training runs and the pilot."""
        context = self.context
        is_trained = self._training.read()
        is_open = min(block.size for block in self.blocks) >= 2
        if context.table.note.get("is_timing") or not (is_trained and is_open):
            self.blocks = []
        elif requests := self._training.requests:
            self.surrogate_cost = sum(
                r.stop * context.get_row_price(r.key) for r in requests
            )

    def get_requests(self) -> list[Request]:
        # The training and the pilot share one round, which keeps more workers busy.
        return self._training.requests + super().get_requests()

    def open_pilot(
        self,
        groups: Sequence[Collection[int]],
        open_blocks: Callable[[int], None],
        most: int = 30,
    ) -> None:
        """Choose the training and pilot runs.

        Args:
            groups: The levels of each block.
            open_blocks: A function that creates the blocks, given their size.
            most: The largest default size.
        """
        context = self.context
        training = self._training
        what = advice = ""
        price = sum(map(context.get_price, groups))
        if training.families:
            least = context.settings.n_initial_samples or 2
            costs = (get_at_level(least, max(g)) * context.get_price(g) for g in groups)
            training.plan(context.left - sum(costs))
            self.surrogate_cost = context.get_price_of(training.requests)
            what = "the training runs and "
            advice = ", use smaller surrogate_sizes"
        open_blocks(
            self.get_pilot_size(context.left - self.surrogate_cost, price, most)
        )
        sizes = [block.size for block in self.blocks]
        context.check_affordable(
            self.get_requests(),
            f"{what}{sizes if len(set(sizes)) > 1 else sizes[0]} points in each group",
            f'{advice}, drop a level, or use algo_name="Auto"',
        )

    def get_groups(self) -> list[Group]:
        self._fit()
        return super().get_groups()

    def _fit(self) -> None:
        if self.families and self.surrogates is None:
            self.surrogates = self._training.fit()

    def prepare(self) -> Iterator[Sequence[Request]]:
        self.read()
        requests = self._training.requests if self.blocks else []
        if requests and self.surrogates is None:
            yield requests
            # Failures may call for the loop's error, which comes before any fit.
            if not any(self.context.table[r.key].failures for r in requests):
                self._fit()

    def explain(self, state: State, conclusion: Conclusion) -> None:
        conclusion.q2 = self._training.compute_q2(self.blocks)
        conclusion.warnings += self._training.warnings
