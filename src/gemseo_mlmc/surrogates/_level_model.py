"""The emulator of one output of one level: a blend of surrogates, and its doubt."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from gemseo_mlmc._typing import Array
from gemseo_mlmc.estimation.intervals._tails import extrapolate_peak
from gemseo_mlmc.estimation.intervals._unseen import find_jump
from gemseo_mlmc.surrogates._cokriging import Cokriging, Parent
from gemseo_mlmc.surrogates._kriging import LEAST_NUGGET, Deviations
from gemseo_mlmc.surrogates._rivals import CHAOS, Rival, train_rival
from gemseo_mlmc.surrogates._sites import Sites

KRIGING = "KrigingRegressor"
DEFAULT_SURROGATES = (KRIGING, CHAOS)

MAX_KRIGED = 1024
"""The runs that a Gaussian process is given: its cost is cubic in them."""

_MAX_TRAINED = 8192
_N_FOLDS = 4
_MIN_RIVAL_SIZE = 16
_CLEAR_GAIN = 0.8
"""A blend must cut the held-out squared error to this, as its weights are fitted too."""

_LOCAL_GAIN = 1e-3
"""The same where runs crowd: there the process, which passes through them, is far better."""

_OFFSET = 0.5
"""The least error of a mean, in held-out errors over the root of the number of runs.

Random points would give 1; ``benchmarks/small_budgets.py`` checks the coverage.
"""

_MAX_STRETCH = 4
"""A heavy-tailed step that is fitted exactly must not cost all the gain."""

_SHARP = 15
"""The largest held-out error, over the median one, from which a feature is sharp."""

_LONE = 100
"""The same ratio, from which one run is all that tells the size of the errors."""

_MANY_INPUTS = 12
_CHANCE = 0.2
_STEP = 0.02


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True)
class LevelPaths:
    """Deviations from a level's emulator that its runs allow, in its scores."""

    deviations: Deviations

    tilts: Array
    """For each, an offset and slopes on the prediction and on the cheaper level."""


class LevelModel:
    """One output of one level, as a function of the inputs and of a cheaper level.

    Args:
        sites: The points of its runs; the first ones go to the Gaussian process.
        outputs: The output there.
        parents: The cheaper levels that may inform it, the likeliest last.
        surrogates: The names or settings of the regressors to blend.
        is_checking: Which runs may vouch for the mean, when the others were brought.
        is_sample: Whether the runs are spread as the inputs are, not crowded where it matters.
    """

    def __init__(
        self,
        sites: Sites,
        outputs: Array,
        parents: Mapping[int, Parent],
        surrogates: Sequence[Any],
        is_checking: Array,
        is_sample: bool = True,
    ) -> None:
        self.sites, self.outputs, self._is_sample = sites, outputs, is_sample
        self._gain = (
            _CLEAR_GAIN + 0.15 * (len(outputs) > 200) if is_sample else _LOCAL_GAIN
        )
        head = slice(MAX_KRIGED)
        heads = {k: p[head] for k, p in parents.items()}
        fitted = Cokriging(sites.features[head], outputs[head], heads)
        self.form, self.process = form, process = fitted.form, fitted.process
        self.parent = form.parent
        self._below = below = form.score_parent(parents)
        self._target = target = form.warp(outputs)
        self.slope = float(form.fixed_slope or process.slopes[1:].sum())
        errors, deviations = fitted.hold_out()
        self.inflation = max(_rms(errors / deviations), 1.0)
        """The factor that makes the process's doubt fit its held-out errors."""
        if len(outputs) > MAX_KRIGED:
            tail = slice(MAX_KRIGED, None)
            guesses = self._krige(sites[tail], None if below is None else below[tail])
            errors = np.append(errors, target[tail] - guesses)
        self._rivals: list[tuple[float, Rival]] = []
        self._share, self._swing = 1.0, 0.0
        self.errors = self._blend(surrogates, errors)
        """The error at each run, in scores, of the blend trained without it."""
        self._scale = self.inflation * _rms(self.errors) / (_rms(errors) or 1.0)
        self.own_errors = own = (
            self.errors[is_checking] if is_checking.sum() > 2 else self.errors
        )
        linear = target if below is None else target - self.slope * below
        self.roughness = min(_rms(self.errors) / (linear.std() or 1.0), 1.0)
        """The held-out error, over what the cheaper level leaves to be learnt."""
        self.hidden = (
            0.0 if form.parent is None else self._gauge_hidden(parents[form.parent])
        )
        """The size, in scores, of what a single run more might show."""
        share = _OFFSET + (1 - _OFFSET) * self.roughness
        self._offset = self._swing + float(
            np.hypot(share * _rms(own) / len(own) ** 0.5, self.hidden / len(own))
        )
        if form.parent is not None and is_sample:
            # A good fit of the foot of a peak says nothing of its top: go by the plain step.
            peak = extrapolate_peak(outputs[None], parents[form.parent].values[None])[0]
            top = peak * np.abs(linear - np.median(linear)).max() / len(outputs)
            self._offset = float(
                np.clip(top, self._offset, _MAX_STRETCH * self._offset)
            )
        if len(own) < len(self.errors):
            self._offset = float(np.hypot(self._offset, own.mean()))
        self.is_constant = not np.ptp(outputs) and form.fixed_slope is None
        self.noise = self._scale**2 * process.variance * process.kernel.nugget
        """The variance, in scores, of what varies too fast to be learnt."""

    def _gauge_hidden(self, parent: Parent) -> float:
        """Allow for a jump that moves from one level to the next, or a peak where they part."""
        fine, coarse = self.outputs[None], parent.values[None]
        # Where the levels part, the worst held-out error may be the rule.
        reach = max(2 * self.roughness, 0.7 * len(self.outputs) ** 0.5)
        peak = extrapolate_peak(fine, coarse)[0] / 4 * np.abs(self.errors).max() * reach
        return float(
            max(peak, parent.jump / self.form.warp.differentiate(self.outputs).mean())
        )

    @cached_property
    def jump(self) -> float:
        """The height of a jump of the output, if its runs show one."""
        if self.error < 0.05:
            return 0.0
        # Its tests look for a gap, which more runs sharpen but may also fill.
        sizes = {min(len(self.outputs), size) for size in (40, 64, 96, 160, MAX_KRIGED)}
        features, outputs = self.sites.features, self.outputs[None]
        height = max(find_jump(features[:n], outputs[:, :n])[0] for n in sizes)
        # A jump that they miss leaves its error on a few runs, well within the others.
        squares = (features**2).sum(1)
        misses = np.abs(self.outputs - self.held_out)[
            squares <= np.quantile(squares, 0.8)
        ]
        is_sharp = len(misses) >= 40 and misses.max() > _SHARP * np.median(misses)
        return float(max(height, 2 * misses.max() * (is_sharp and self._is_sample)))

    @property
    def held_out(self) -> Array:
        """The prediction of each run by the blend trained without it."""
        return self.form.warp.invert(self._target - self.errors)

    @property
    def error(self) -> float:
        """The held-out error, over the deviation of the runs; both in scores."""
        return _rms(self.errors) / (self._target.std() or 1.0)

    @property
    def is_noisy(self) -> bool:
        """Whether noise, and not a lack of runs, makes much of a sizeable error."""
        return self.error > 0.02 and self.noise > 0.3 * _rms(self.errors) ** 2

    @property
    def spread(self) -> float:
        """The variance that the scores' mean has, times the number of runs."""
        return float(
            np.mean(self.own_errors**2) + self.hidden**2 / len(self.own_errors)
        )

    @property
    def rate(self) -> float:
        """The exponent at which more runs would cut the variance of the mean."""
        size, learnt = len(self.outputs), np.mean(self.errors**2)
        # What is noise is not learnt by more runs.
        rate = -2 * np.log(max(self.roughness, 1e-12)) / np.log(max(size, 2))
        return 1 + float(
            np.clip(rate + 0.5, 0, 4) * max(1 - self.noise / (learnt + 1e-300), 0.3)
        )

    def _blend(self, surrogates: Sequence[Any], errors: Array) -> Array:
        """Weigh the surrogates by their held-out errors, and return those of the blend."""
        rivals = [surrogate for surrogate in surrogates if surrogate != KRIGING]
        has_kriging, size = len(rivals) < len(surrogates), len(errors)
        if (
            not rivals
            or size < (_MIN_RIVAL_SIZE if has_kriging else 5)
            or _rms(errors) < 1e-11
        ):
            return errors
        sites, target, below = self.sites, self._target, self._below

        def train(surrogate: Any, rows: Array) -> Rival:
            part = None if below is None else below[rows]
            return train_rival(surrogate, sites[rows], target[rows], part, self.slope)

        order = np.random.default_rng(1).permutation(size)
        columns = {-1: errors} if has_kriging else {}
        folds: dict[int, list[Rival]] = {index: [] for index in range(len(rivals))}
        for index, surrogate in enumerate(rivals):
            held = np.empty(size)
            for fold in range(_N_FOLDS):
                rows = order[fold::_N_FOLDS]
                rival = train(
                    surrogate, np.delete(order, np.s_[fold::_N_FOLDS])[:_MAX_TRAINED]
                )
                folds[index].append(rival)
                trend = 0.0 if below is None else rival.slope * below[rows]
                held[rows] = target[rows] - rival.predict(sites[rows]) - trend
                if (
                    has_kriging
                    and not fold
                    and _rms(errors[rows]) < _CHANCE * _rms(held[rows])
                ):
                    # It is too far behind to be worth the other folds.
                    break
            else:
                columns[index] = held
        matrix = np.column_stack(list(columns.values()))
        # Weights that add up to one: the norm of the blend is least along this direction.
        scaled = matrix / (np.linalg.norm(matrix, axis=0).min() or 1.0)
        sides = np.append(np.zeros(size), 1.0)
        # Not nnls, which in SciPy 1.12 fails on columns of very different sizes.
        system = np.vstack([scaled, np.ones(len(columns))])
        weights = lsq_linear(system, sides, (0, np.inf), "bvls").x
        weights = np.where(weights > 0.05 * weights.sum(), weights, 0)
        weights /= weights.sum()
        if has_kriging and _rms(matrix @ weights) ** 2 > self._gain * _rms(errors) ** 2:
            return errors
        shares = dict(zip(columns, weights))
        self._share = shares.pop(-1, 0.0)
        sample = sites.coordinates.sample(1024)
        lower = 0.0 if below is None else np.resize(below, len(sample))
        for index, share in shares.items():
            if share:
                fits = [train(rivals[index], order[:_MAX_TRAINED]), *folds[index]]
                whole, *parts = (
                    fit.predict(sample) + (fit.slope - self.slope) * lower
                    for fit in fits
                )
                # No run has checked the fit to all of them, which can be wild in a corner.
                is_tame = _rms(whole - np.mean(parts, 0)) < _rms(columns[index])
                kept = fits[:1] if is_tame else fits[1:]
                self._rivals += [(share / len(kept), fit) for fit in kept]
                self._swing += (
                    share
                    * float(np.std(np.mean([whole, *parts][not is_tame :], 1)))
                    / 2
                )
        return matrix @ weights

    def _krige(self, sites: Sites, below: Array | None) -> Array:
        inputs, trends, known = self.form.arrange(sites.features, below)
        return self.process.predict(inputs, trends) + known

    def _complete(
        self, kriged: Array | float, sites: Sites, below: Array | None
    ) -> Array:
        scores = np.broadcast_to(self._share * kriged, len(sites))
        for share, rival in self._rivals:
            scores = scores + share * (
                rival.predict(sites) + (0 if below is None else rival.slope * below)
            )
        return scores

    def score_parent(self, values: Array | None) -> Array | None:
        """Return the scores of the cheaper level's outputs."""
        return None if values is None else self.form.parent_warp(values)

    def predict(self, sites: Sites, below: Array | None) -> Array:
        """Return the scores, given those of the cheaper level."""
        return self._complete(
            self._krige(sites, below) if self._share else 0.0, sites, below
        )

    def differentiate(self, sites: Sites, below: Array) -> Array | float:
        """Return the slope of the scores in those of the cheaper level."""
        if self.form.is_smoothed:
            # It follows that level's emulator, whose errors its own runs have measured.
            return 0.0
        slope: Array | float = self.slope
        if self.form.is_curved and self._share:
            ahead, behind = (
                self._krige(sites, below + step) for step in (_STEP, -_STEP)
            )
            slope = (ahead - behind) / (2 * _STEP)
        return self._share * slope + sum(
            share * rival.slope for share, rival in self._rivals
        )

    def predict_variance(self, sites: Sites, below: Array | None) -> Array:
        """Return the doubt about the scores, without the noise."""
        inputs, trends, _ = self.form.arrange(sites.features, below)
        return self._scale**2 * self.process.predict_variance(inputs, trends)

    def predict_covariance(
        self, sites: Sites, below: Array | None
    ) -> tuple[Array, float]:
        """Return the covariance of the scores between points, and the noise's variance."""
        inputs, trends, _ = self.form.arrange(sites.features, below)
        factor = self._scale**2 * self.process.variance
        return factor * self.process.predict_covariance(inputs, trends), self.noise

    def draw(
        self, anchors: Sites, below: Array | None, normals: Array, is_sample: bool
    ) -> LevelPaths:
        """Return deviations, one for each column of some standard normal values.

        Args:
            anchors: The points near which they must hold.
            below: The scores of the cheaper level there.
            normals: The values.
            is_sample: Whether the runs that the process was not given follow the inputs' law.
        """
        inputs, trends, _ = self.form.arrange(anchors.features, below)
        if is_sample:
            misses = np.abs(self.errors)
            ratio = misses.max() / (np.median(misses) or np.inf)
            normals = normals * (1 + np.log10(np.clip(ratio / _LONE, 1, 10)))
        deviations = self.process.draw(inputs, trends, normals[3:] * self._scale)
        deviations = replace(deviations, rest=deviations.rest * self._scale**2)
        reach = max(float(self.predict(anchors, below).std()), 1.0)
        offset = self._offset
        if not is_sample:
            # Runs that crowd around the anchors make the errors far from them irrelevant.
            doubt = np.sqrt(self.predict_variance(anchors, below).mean() + self.noise)
            offset *= min(2 * doubt / (_rms(self.errors) or 1.0), 1.0)
            # Unlike the process, its rivals miss even the runs that they have seen.
            nearest = self.process.kernel.measure(inputs, self.process.inputs).argmin(1)
            near = (1 - self._share) * self.errors[nearest]
            offset += abs(near.mean()) + 2 * _rms(near) / len(set(nearest)) ** 0.5
            # What the least nugget smooths over is no noise, and does not average out.
            offset += (
                self.noise * LEAST_NUGGET / self.process.kernel.nugget
            ) ** 0.5 / 2
        spreads = [
            offset,
            offset / reach,
            0.5 * (self.form.fixed_slope or 0),
        ]
        paths = LevelPaths(deviations, normals[:3] * np.array(spreads)[:, None])
        if is_sample and len(self.outputs) > MAX_KRIGED:
            # The runs beyond the process tell its mean error, as they do that of each path.
            tail = slice(MAX_KRIGED, None)
            part = None if self._below is None else self._below[tail]
            inputs, trends, _ = self.form.arrange(self.sites.features[tail], part)
            means = self._deviate(deviations, inputs, trends)[0].mean(1)
            paths.tilts[0] -= means * (1 - MAX_KRIGED / len(self.outputs))
        return paths

    def get_shift(self) -> float:
        """Return the mean error that held-out runs show, if they are a sample.

        Those beyond the process count in full. Many length scales, fitted to a rough
        output, bias its mean; its own runs then count too.
        """
        weight = self.roughness**2 * (self.sites.features.shape[1] > _MANY_INPUTS)
        own, others = np.split(self.errors, [MAX_KRIGED])
        return self._share * float(weight * own.sum() + others.sum()) / len(self.errors)

    def _deviate(
        self, deviations: Deviations, inputs: Array, trends: Array
    ) -> tuple[Array, Array]:
        """Return deviations and the process's mean, which share their correlations."""
        process = self.process
        mean = np.pad(
            process.weights, (0, len(deviations.centres) - len(process.weights))
        )
        weights = np.column_stack([mean, deviations.weights])
        values = process.kernel.apply(inputs, deviations.centres, weights)
        values += trends @ np.column_stack([process.slopes, deviations.slopes])
        return values.T[1:], values[:, 0]

    def follow(
        self, paths: LevelPaths, sites: Sites, below: Array | None
    ) -> tuple[Array, Array]:
        """Return the scores at points, and the deviations from them."""
        inputs, trends, known = self.form.arrange(sites.features, below)
        deviations, kriged = self._deviate(paths.deviations, inputs, trends)
        scores = self._complete(kriged + known, sites, below)
        lower = np.zeros(len(sites)) if below is None else below
        return scores, deviations + paths.tilts.T @ [np.ones(len(sites)), scores, lower]
