"""The posterior of a scalar that has two regimes: a gate between two smoother parts.

This is an alternative to one stationary process, and is taken where its evidence is clearly
the higher. It covers jumps, kinks, and values that many runs share. A part may have regimes
of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._coordinates import Sites
from gemseo_mlmc.emulator._effect import Effect, ErrorSources
from gemseo_mlmc.emulator._gate import Gate, Hint, Outcomes, soften
from gemseo_mlmc.emulator._level import MIN_RUNS, N_DRAWS, N_PAIRS, LevelPosterior
from gemseo_mlmc.emulator._limit import Limit
from gemseo_mlmc.emulator._link import compute_rms
from gemseo_mlmc.emulator._linking import LevelFitter, LevelRuns
from gemseo_mlmc.emulator._scalar import ScalarPosterior, SmoothPosterior
from gemseo_mlmc.emulator._sloped import MIN_GRADIENTS, SlopedLevel
from gemseo_mlmc.emulator._splitting import (
    assign_regimes,
    charge_location,
    propose_split,
)

_MAX_DEPTH = 2
"""The most gates on the way to a smooth part."""

_LEAST_RUNS = 6

_RUNS_PER_INPUT = 5

_SMOOTH = 0.01
"""No split is tried if the leave-one-out error is below this share of the deviation."""

_CLEAR_ODDS = 5.0
"""The log-odds by which a split must beat one process, as it is the best of many."""

_WORSE = 3.0
"""The factor on the held-out errors from which a regime of very few runs is refused.

Setting a few awkward runs apart makes the others far likelier, but leaves these unexplained.
"""

_SLACK = 0.4
"""What Gaussian processes may gain over quadratic regressions, in log-density a run."""

_PLAIN_GAP = 0.1
"""A gap of this share of an output's range is a jump, whatever the finer levels say."""

_CLOSE = 0.05
"""Regimes hold up at a finer level whose held-out errors are below this share of its spread."""

_BLUR = 0.3
"""How far from the gate a run of unsure regime may be, in deviations of the margin."""

_UNKNOWN = 0.15
"""The error of a regime that too few runs are in to be fitted, over the size of the jump."""

_NORMALS = ndtri(0.5 + (np.arange(N_PAIRS) * 27 % N_PAIRS + 0.5) / N_DRAWS)
"""The error of such a regime in each pair of draws, over its standard deviation."""

Runs = Mapping[int, LevelRuns]


def _covary_constant(variance: float, size: int, rows: slice) -> tuple[Array, Array]:
    count = len(range(size)[rows])
    return np.full((count, count), variance), np.zeros(count)


@dataclass(frozen=True, eq=False)
class RegimePosterior(ScalarPosterior):
    """A target that is one part where a gate's margin is negative, and another elsewhere."""

    gate: Gate

    parts: Sequence[ScalarPosterior]
    """The lower regime and the upper, each fitted to the levels that have runs in it."""

    is_upper: Mapping[int, Array]
    """The regime of each run, for the levels of the gate. The cheaper ones serve both parts."""

    pooled: Sites
    """Points that follow the law of the inputs."""

    @property
    def smooth_parts(self) -> list[SmoothPosterior]:
        return [one for part in self.parts for one in part.smooth_parts]

    @property
    def gates(self) -> list[Gate]:
        return [self.gate, *(gate for part in self.parts for gate in part.gates)]

    @cached_property
    def path(self) -> list[int]:
        used = {self.level, *self.gate.levels}.union(*(one.path for one in self.parts))
        order = list(self.runs)
        return [k for k in order[: order.index(self.level) + 1] if k in used]

    def _lower(self, part: ScalarPosterior, level: int) -> ScalarPosterior:
        """Return a part at a level, or at the nearest cheaper one that has runs in it."""
        order = list(self.runs)
        cheaper = [k for k in order[: order.index(level) + 1] if k in part.runs]
        return part.at_level(cheaper[-1] if cheaper else next(iter(part.runs)))

    def at_level(self, level: int) -> RegimePosterior:
        parts = [self._lower(part, level) for part in self.parts]
        gate = self.gate.at_level(level)
        return replace(self, level=level, gate=gate, parts=parts, limit=None)

    def test(self) -> RegimePosterior:
        return replace(self, parts=[part.test() for part in self.parts])

    def tabulate_meshes(self, levels: Sequence[int], sites: Sites) -> Array:
        # A moving gate would hide how the parts converge, so its effect is linearised.
        margins = np.vstack([self.gate.at_level(k).predict(sites) for k in levels])
        lower, upper = (
            np.vstack([self._lower(part, k).predict(sites) for k in levels])
            for part in self.parts
        )
        flow = np.mean((upper - lower)[-1] * np.exp(-2 * margins[-1] ** 2)) * 0.8
        return np.where(margins[-1] > 0, upper, lower) + flow * (margins - margins[-1])

    def extrapolate(self, limit: Limit) -> RegimePosterior:
        finest = self.at_level(limit.levels[-1])
        parts = [
            part.extrapolate(limit) if set(limit.levels) <= set(part.runs) else part
            for part in finest.parts
        ]
        gate = self.gate.extrapolate(limit)
        return replace(finest, gate=gate, parts=parts, limit=limit)

    @cached_property
    def _doubts(self) -> list[float]:
        """The deviation of an offset of each part, which the runs in it are too few to show."""
        values = [part.predict(self.pooled)[0] for part in self.parts]
        jump = float(np.median(np.abs(values[1] - values[0])))
        doubts = []
        for part, other in zip(self.parts, self.parts[::-1]):
            n_runs = max(len(part.runs[k].sites) for k in part.path)
            doubt = _UNKNOWN * jump * (n_runs < MIN_RUNS)
            if part.level != self.level:
                # The step that the level would make is about that of the other regime.
                below = self._lower(other, part.level)
                sites = other.runs[other.level].sites
                step = compute_rms(other.predict(sites) - below.predict(sites))
                doubt = max(doubt, step, _UNKNOWN * part.runs[part.level].outputs.std())
            doubts.append(doubt)
        return doubts

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        """The range of the target, where a regime of one value is an end of it."""
        outputs = self.runs[self.level].outputs
        atoms = {
            part.runs[part.level].outputs[0]
            for part in self.parts
            if all(np.ptp(own.outputs) == 0 for own in part.runs.values())
            and len({own.outputs[0] for own in part.runs.values()}) == 1
            and sum(len(own.sites) for own in part.runs.values()) >= MIN_RUNS
        }
        low = min((one for one in atoms if one <= outputs.min()), default=-np.inf)
        return low, max((one for one in atoms if one >= outputs.max()), default=np.inf)

    def predict(self, sites: Sites) -> Array:
        is_upper = self.gate.predict(sites)[0] > 0
        values = np.empty((1, len(sites)))
        for part, rows in zip(self.parts, (~is_upper, is_upper)):
            if rows.any():
                values[:, rows] = part.predict(sites[rows])
        return values.clip(*self._bounds)

    def evaluate(
        self, sites: Sites, sources: ErrorSources, rng: np.random.Generator | None
    ) -> Array:
        upper = soften(self.gate.evaluate(sites, sources, rng))
        values = np.zeros(upper.shape)
        for part, doubt, shares in zip(self.parts, self._doubts, (1 - upper, upper)):
            rows = np.flatnonzero(shares.any(0))
            if len(rows):
                own = part.evaluate(sites[rows], sources, rng)[0]
                if rng is not None and "runs" in sources:
                    own[1:] += doubt * np.append(_NORMALS, -_NORMALS)[:, None]
                values[:, rows] += shares[:, rows] * own
        return values.clip(*self._bounds)[None]

    def _predict_jumps(self, sites: Sites) -> Array:
        return (self.parts[1].predict(sites) - self.parts[0].predict(sites))[0]

    def compute_variances(self, sites: Sites, sources: ErrorSources) -> Array:
        chances = self.gate.compute_chances(sites)
        table = np.zeros((2, len(sites)))
        for part, doubt, own in zip(self.parts, self._doubts, (1 - chances, chances)):
            table += own * part.compute_variances(sites, sources)[0]
            table[0] += own * doubt**2 * ("runs" in sources)
        if "runs" in sources:
            variances = self.gate.compute_variances(sites)
            flips = np.minimum(chances, 1 - chances) * self._predict_jumps(sites) ** 2
            table += flips * variances / variances.sum(0)
        return table[None]

    def linearize(self, sites: Sites) -> list[Effect]:
        chances = self.gate.compute_chances(sites)
        effects = self.gate.linearize(sites, self._predict_jumps(sites))
        ones = np.ones(len(sites))
        for part, doubt, own in zip(self.parts, self._doubts, (1 - chances, chances)):
            offset = Effect(
                self.level,
                ones,
                doubt**2 * ones,
                0 * ones,
                4.0,
                partial(np.outer, doubt * _NORMALS, ones),
                partial(_covary_constant, doubt**2, len(sites)),
            )
            whole = [*part.linearize(sites), offset] if doubt else part.linearize(sites)
            effects += [effect.restrict(own) for effect in whole]
        return [effect for effect in effects if effect.level in self.path]

    def hold_out(self, level: int) -> Array:
        if level not in self.is_upper:
            return self.parts[0].hold_out(level)
        sites = self.runs[level].sites
        is_upper = self.is_upper[level]
        tables = []
        for part, rows in zip(self.parts, (~is_upper, is_upper)):
            own = self._lower(part, level)
            variances = own.compute_variances(sites, ["runs"]).sum(1)
            table = np.vstack([own.predict(sites), variances])
            if level in part.runs:
                table[:, rows] = part.hold_out(level)[:, 0]
            tables.append(table)
        chances = self.gate.levels[level].held_out
        means, variances = (1 - chances) * tables[0] + chances * tables[1]
        variances += chances * (1 - chances) * (tables[1][0] - tables[0][0]) ** 2
        return np.array([means, variances])[:, None]


def list_hints(scalars: Sequence[ScalarPosterior]) -> list[Hint]:
    """Return the cheapest level of each smooth part that varies."""
    parts = [one for scalar in scalars for one in scalar.smooth_parts]
    cheapest = [part.at_level(part.path[0]) for part in parts]
    return [
        part.predict for part in cheapest if len(np.unique(part.top.outputs)) > MIN_RUNS
    ]


@dataclass(frozen=True)
class ScalarFitter:
    """Fits a scalar through the levels, with regimes if the runs of some level call for them."""

    fitter: LevelFitter

    pooled: Sites
    """Points that follow the law of the inputs."""

    is_discrete: bool
    """Whether every input is discrete."""

    is_random: bool
    """Whether the simulator takes a seed."""

    def fit_smooth(self, runs: Runs, uses_slopes: bool = False) -> SmoothPosterior:
        """Fit one stationary process a level, or a regression on its gradients."""
        levels = self.fitter.fit(runs, self.pooled if uses_slopes else None)
        # The imported runs, which a level may have rejected, come last.
        kept = {k: runs[k][np.arange(len(one.outputs))] for k, one in levels.items()}
        return SmoothPosterior(kept, list(runs)[-1], levels, self.is_discrete)

    def fit(self, runs: Runs) -> ScalarPosterior:
        """Fit the levels with any gradients, unless the values alone predict them better."""
        offered = [k for k, own in runs.items() if own.n_gradients >= MIN_GRADIENTS]
        if not offered:
            return self._fit_values(runs)
        smooth = self.fit_smooth(runs, True)
        sloped = {k: v for k, v in smooth.levels.items() if isinstance(v, SlopedLevel)}
        wrong = [level for level in offered if level not in sloped]
        if not sloped:
            plain = self._fit_values(runs)
            # A jump is no fault of the gradients.
            return plain if plain.gates else replace(plain, contradicted=wrong)
        smooth = replace(smooth, contradicted=wrong)
        level, own = next(iter(sloped.items()))
        # With many runs for its inputs, a process may follow details that the features cannot.
        is_dense = len(own.sites) > _RUNS_PER_INPUT * self.pooled.features.shape[1]
        if len(own.sites) < _LEAST_RUNS or not (is_dense or own.is_surprising):
            return smooth
        plain = self._fit_values(runs)
        errors = plain.test().hold_out(level)[0, 0] - plain.runs[level].outputs
        is_better = compute_rms(errors) < compute_rms(own.held_out_errors)
        return plain if is_better else smooth

    def _fit_values(self, runs: Runs, depth: int = 0) -> ScalarPosterior:
        """Fit the levels from the cheapest, until one is better explained by two regimes."""
        cheaper: dict[int, LevelRuns] = {}
        for level in runs if depth < _MAX_DEPTH and not self.is_discrete else ():
            whole = self.fit_smooth({**cheaper, level: runs[level]})
            if (regimes := self._split(cheaper, whole)) is not None:
                regimes = self._climb(regimes, runs, depth)
                return regimes if self._holds_up(regimes) else self.fit_smooth(runs)
            cheaper[level] = runs[level]
        return self.fit_smooth(runs)

    def _fit_parts(
        self, runs: Runs, is_upper: Mapping[int, Array], depth: int = _MAX_DEPTH
    ) -> list[ScalarPosterior]:
        parts = []
        for side in (False, True):
            own = {k: runs[k][mask == side] for k, mask in is_upper.items()}
            own = {k: one for k, one in own.items() if len(one.sites)}
            *_, finest = own
            kept = {
                k: own.get(k, one)
                for k, one in runs.items()
                if k not in is_upper
                or k == finest
                or (is_upper[k] == side).sum() >= MIN_RUNS
            }
            parts.append(self._fit_values(kept, depth))
        return parts

    def _split(self, cheaper: Runs, whole: SmoothPosterior) -> RegimePosterior | None:
        """Return two regimes of the last level, if they beat its stationary process."""
        top = whole.top
        level = whole.level
        outputs = top.outputs
        if len(outputs) < _LEAST_RUNS or not np.ptp(outputs):
            return None
        if compute_rms(top.held_out_errors) < _SMOOTH * outputs.std():
            return None
        ties = [outputs == end for end in top.bounds if (outputs == end).sum() > 1]
        most = top.whole_misfit - _CLEAR_ODDS
        if ties:
            if top.parent and np.isfinite(whole.levels[top.parent.level].bounds).any():
                # The level below has more runs, and is better explained as clipped.
                return None
            is_upper = max(ties, key=np.sum)
            # With next to no other value, the process has no density to compare.
            most = most if top.sides.any() else np.inf
        else:
            split = propose_split(top)
            if split is None or split.misfit > most + _SLACK * len(outputs):
                return None
            is_upper = split.is_upper
        runs = {**cheaper, level: whole.runs[level]}
        parts = self._fit_parts(runs, {level: is_upper})
        tops = [part.smooth_parts[0].top for part in parts]
        misfit = sum(_measure_misfit(one, np.ptp(outputs)) for one in tops)
        if misfit > most:
            return None
        outcomes = _describe_outcomes(level, top.sites, is_upper, parts)
        gate = Gate.fit(
            outcomes, self.pooled, list_hints(parts), bool(ties) or self.is_random
        )
        if misfit - gate.top.log_evidence > most:
            return None
        labels = {level: is_upper}
        regimes = RegimePosterior(runs, level, gate, parts, labels, self.pooled)
        if min(is_upper.sum(), (~is_upper).sum()) > MIN_RUNS:
            return regimes
        errors = regimes.hold_out(level)[0, 0] - runs[level].outputs
        is_worse = compute_rms(errors) > _WORSE * compute_rms(top.held_out_errors)
        return None if is_worse else regimes

    def _holds_up(self, regimes: RegimePosterior) -> bool:
        """Tell whether the finer levels have the regimes too: a coarse mesh has its own steps."""
        first, *finer = regimes.is_upper
        outputs = regimes.runs[first].outputs
        lower, upper = (outputs[regimes.is_upper[first] == side] for side in (0, 1))
        gap = max(lower.min() - upper.max(), upper.min() - lower.max())
        is_tie = not (np.ptp(lower) and np.ptp(upper))
        if not finer or is_tie or gap > _PLAIN_GAP * np.ptp(outputs):
            return True
        smooth = self.fit_smooth(regimes.runs)
        errors = [
            [one.hold_out(k)[0, 0] - regimes.runs[k].outputs for k in finer]
            for one in (regimes, smooth)
        ]
        own, plain = (np.median(np.abs(np.hstack(part))) for part in errors)
        return bool(own <= max(plain, _CLOSE * outputs.std()))

    def _climb(self, first: RegimePosterior, runs: Runs, depth: int) -> RegimePosterior:
        """Return the regimes of all the levels, given those of the cheapest that has some."""
        order = list(runs)
        parts = self._fit_parts(first.runs, first.is_upper, depth + 1)
        regimes = replace(first, parts=parts)
        for level in order[order.index(first.level) + 1 :]:
            own = runs[level]
            if not own.is_own.all():
                cheaper = {k: runs[k] for k in order[: order.index(level) + 1]}
                own = self.fit_smooth(cheaper).runs[level]
            margins = regimes.gate.predict(own.sites)[0]
            variances = regimes.gate.compute_variances(own.sites).sum(0)
            is_upper = assign_regimes(
                own.outputs,
                np.vstack([part.predict(own.sites) for part in parts]),
                np.vstack(
                    [p.compute_variances(own.sites, ["runs"]).sum(1) for p in parts]
                ),
                ndtr(margins / np.sqrt(variances + 0.1)),
            )
            known = {**regimes.runs, level: own}
            labels = {**regimes.is_upper, level: is_upper}
            parts = self._fit_parts(known, labels, depth + 1)
            gate = regimes.gate.shift(
                _describe_outcomes(level, own.sites, is_upper, parts)
            )
            regimes = RegimePosterior(known, level, gate, parts, labels, self.pooled)
        return regimes


def _describe_outcomes(
    level: int, sites: Sites, is_upper: Array, parts: Sequence[ScalarPosterior]
) -> Outcomes:
    """Return the regimes of some runs, which are unsure where the parts meet, as at a kink."""
    values = np.vstack([part.predict(sites) for part in parts])
    variances = sum(
        part.compute_variances(sites, ["runs"]).sum((0, 1)) for part in parts
    )
    overlaps = np.exp(-(np.diff(values, axis=0)[0] ** 2) / (4 * variances + 1e-300))
    is_tie = any(len(np.unique(row)) == 1 for row in values)
    return Outcomes(level, sites, is_upper, 0.0 if is_tie else _BLUR * overlaps)


def _measure_misfit(part: LevelPosterior, span: float) -> float:
    """Return minus the log-density of a regime's runs, within a range of outputs."""
    location = charge_location(part.outputs, span)
    if len(np.unique(part.outputs)) < MIN_RUNS:
        return location
    return part.whole_misfit + location
