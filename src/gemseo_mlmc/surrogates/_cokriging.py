"""The Gaussian process of one level, given a cheaper one.

Its trend is linear in the cheaper level's output (Kennedy and O'Hagan, in Le Gratiet's
recursive form), which may also be one of its inputs (Perdikaris et al.). The likelihood
chooses the cheaper level, the kernel, and whether to work on the logarithm.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gemseo_mlmc._typing import Array
from gemseo_mlmc.surrogates._kriging import Kernel, Kriging, fit_kernel

MAX_FITTED = 200
"""The runs that set the kernel: each step of the search is cubic in them."""

_MAX_COMPARED = 80
_N_FOLDS = 5
_HABIT = 2.0
"""The log-odds of a form that follows the cheaper level, over one that does not."""

_MAX_LOG_ERROR = 0.25
"""The exponential of a looser fit of the logarithm would run wild between the runs."""

_RUNS_TO_TURN = 12
"""The runs for each input from which the axes of the kernel can be learnt."""

_LEAST_SPREAD = 0.3
"""No slope is fitted to four runs that show less than this of a cheaper level's deviation."""


@dataclass(frozen=True)
class Warp:
    """A map from an output to one of zero mean and unit variance."""

    sign: float
    """That of the output if its logarithm is taken, else zero."""

    shift: float = 0.0
    scale: float = 1.0
    least: float = 0.0

    def fit(self, values: Array) -> Warp:
        """Return the map of this kind for some values."""
        plain = Warp(self.sign, least=1e-3 * float(np.abs(values).min()))
        mapped = plain(values)
        deviations = mapped - mapped[0]
        return replace(
            plain, shift=mapped[0] + deviations.mean(), scale=deviations.std() or 1.0
        )

    def __call__(self, values: Array) -> Array:
        if self.sign:
            values = np.log(np.maximum(self.sign * values, self.least))
        return (values - self.shift) / self.scale

    def invert(self, scores: Array) -> Array:
        """Return the outputs that have some scores."""
        if self.sign:
            return self.sign * np.exp(
                self.shift + np.minimum(self.scale * scores, 10 + 4 * self.scale)
            )
        return self.shift + self.scale * scores

    def temper(self, deviations: Array) -> Array:
        """Return deviations of scores whose exponential grows no faster than they do."""
        if self.sign:
            return np.arcsinh(self.scale * deviations) / self.scale
        return deviations

    def differentiate(self, values: Array) -> Array:
        """Return the slope of :meth:`invert` where it gives some values."""
        return self.scale * (np.abs(values) if self.sign else np.ones_like(values))


@dataclass(frozen=True)
class Parent:
    """A cheaper level, at the points of the one that is fitted."""

    values: Array
    """Its runs there, or else its emulator's predictions."""

    outputs: Array
    """All its runs."""

    sign: float

    is_accurate: bool
    """Whether its emulator is good enough to be the input of another."""

    jump: float = 0.0
    """The height of a jump in it, or in a level below it."""

    smoothed: Array | None = None
    """Its emulator's predictions, if it is noisy: its noise may be its own."""

    def __getitem__(self, rows: Array | slice) -> Parent:
        smoothed = None if self.smoothed is None else self.smoothed[rows]
        return replace(self, values=self.values[rows], smoothed=smoothed)


@dataclass(frozen=True)
class Form:
    """How a level is written as a Gaussian process."""

    warp: Warp
    parent: int | None = None
    parent_warp: Warp = Warp(0.0)

    fixed_slope: float | None = None
    """The slope on the cheaper level, if the runs cannot tell it."""

    is_curved: bool = False
    """Whether the cheaper level is an input too."""

    axes: Array | None = None
    """The directions that have a length scale each, if not the inputs themselves."""

    is_smoothed: bool = False
    """Whether the cheaper level is taken without its noise."""

    def score_parent(self, parents: Mapping[int, Parent]) -> Array | None:
        """Return the scores of the cheaper level at the runs."""
        if self.parent is None:
            return None
        parent = parents[self.parent]
        smoothed = parent.smoothed if self.is_smoothed else None
        return self.parent_warp(parent.values if smoothed is None else smoothed)

    def arrange(
        self, features: Array, below: Array | None
    ) -> tuple[Array, Array, Array | float]:
        """Return the inputs, the regressors, and the known part of the trend."""
        ones = np.ones((len(features), 1))
        features = features if self.axes is None else features @ self.axes
        if below is None:
            return features, ones, 0.0
        if self.fixed_slope is not None:
            return features, ones, self.fixed_slope * below
        inputs = np.column_stack([features, below]) if self.is_curved else features
        return inputs, np.column_stack([ones, below]), 0.0


def find_sign(values: Array) -> float:
    """Return the sign of outputs whose logarithm is worth a trial, else zero."""
    low, high = np.sort(np.abs([values.min(), values.max()]))
    return float(np.sign(values[0])) * (
        values.min() * values.max() > 0 and high > 1.1 * low
    )


class Cokriging:
    """Chooses a form and a kernel for the runs of a level.

    Args:
        features: The inputs of the runs.
        outputs: Their output.
        parents: The cheaper levels that may inform it, the likeliest last.
    """

    def __init__(
        self, features: Array, outputs: Array, parents: Mapping[int, Parent]
    ) -> None:
        self._features, self._outputs, self._parents = features, outputs, parents
        # The first runs of a study are its widest, and its last are aimed: take both.
        self._order = np.random.default_rng(0).permutation(len(outputs))
        self.form, kernel = self._choose()
        self.kernel = self._refine(kernel)
        self.process = Kriging(self.kernel, *self.get_data(self.form))
        for _ in range(3):
            if not self._turn():
                break

    def get_data(
        self, form: Form, rows: Array | slice = slice(None)
    ) -> tuple[Array, Array, Array]:
        """Return the inputs, the regressors and the target of the process."""
        below = form.score_parent(self._parents)
        inputs, trends, known = form.arrange(self._features, below)
        return inputs[rows], trends[rows], (form.warp(self._outputs) - known)[rows]

    def _create_form(self, sign: float, level: int | None) -> Form | None:
        warp = Warp(sign).fit(self._outputs)
        if level is None:
            return Form(warp)
        parent = self._parents[level]
        seen = np.append(parent.outputs, parent.values)
        is_safe = parent.sign or np.abs(seen).min() > 0.5 * seen.std()
        own_sign = sign and is_safe and find_sign(seen)
        lower = Warp(own_sign).fit(parent.outputs)
        if sign and not own_sign:
            # The exponential of a level that goes far beyond these runs would run wild.
            known = np.ptp(parent.values)
            if (
                np.ptp(np.log(sign * self._outputs)) * (np.ptp(seen) - known)
                > 2 * known
            ):
                return None
        # A few equal runs do not outweigh a cheaper level that varies.
        n_telling = (
            len(self._outputs)
            if len(self._outputs) > 12
            else len(np.unique(self._outputs))
        )
        if (
            n_telling > 3
            and lower(parent.values).std() * n_telling**0.5 > 2 * _LEAST_SPREAD
        ):
            return Form(warp, level, lower)
        if sign != own_sign:
            return None
        # With nothing to go by, the user's hierarchy is trusted.
        warp = replace(warp, scale=lower.scale)
        return Form(warp, level, lower, 1.0)

    def _score(self, form: Form, kernel: Kernel | None) -> tuple[float, Form, Kernel]:
        """Return minus the log-probability of a form, with its best kernel near one."""
        rows = self._order[:_MAX_COMPARED]
        inputs, trends, target = self.get_data(form, rows)
        start = kernel or Kernel.guess(False, inputs.shape[1])
        kernel, misfit = fit_kernel(start, inputs, trends, target, 25)
        if form.warp.sign:
            errors = Kriging(kernel, inputs, trends, target).leave_out()[0]
            misfit += 1e3 * (errors.std() * form.warp.scale > _MAX_LOG_ERROR)
        stretch = np.log(form.warp.differentiate(self._outputs[rows])).mean()
        misfit += (len(rows) - trends.shape[1]) * stretch
        # So that the trend's prior is in the output's own unit, whatever the warp.
        misfit += trends.shape[1] * np.log(self._outputs.std() or 1.0)
        likeliest = next(reversed(self._parents), None)
        habit = 0.0 if form.parent is None else self._parents[form.parent].sign
        n_breaks = (form.parent != likeliest) + (bool(form.warp.sign) != bool(habit))
        return misfit + _HABIT * (n_breaks + form.is_curved), form, kernel

    def _choose(self) -> tuple[Form, Kernel]:
        """Try the cheaper levels, then the logarithm, then a curve, keeping the best."""
        sign = find_sign(self._outputs)
        levels: list[int | None] = [*list(self._parents)[::-1][:3], None]
        first = sign * bool(levels[0] is not None and self._parents[levels[0]].sign)
        forms = [
            self._create_form(first, k) or self._create_form(0.0, k) for k in levels
        ]
        if forms[0] is not None and forms[0].fixed_slope is not None:
            forms = forms[:1]
        forms += [
            replace(form, is_smoothed=True)
            for form in forms
            if form
            and form.parent is not None
            and self._parents[form.parent].smoothed is not None
        ]
        trials = [self._score(form, None) for form in forms if form]
        best = min(trials, key=lambda trial: trial[0])
        for _, form, kernel in {id(t): t for t in (best, trials[0])}.values():
            other = (
                self._create_form(sign - form.warp.sign, form.parent) if sign else None
            )
            if other:
                other = replace(other, is_smoothed=form.is_smoothed)
                trials.append(self._score(other, kernel))
        linked = [
            t for t in trials if t[1].parent is not None and t[1].fixed_slope is None
        ]
        if linked and len(self._outputs) > 5:
            form = min(linked, key=lambda trial: trial[0])[1]
            if self._parents[form.parent or 0].is_accurate:
                trials.append(self._score(replace(form, is_curved=True), None))
        return min(trials, key=lambda trial: trial[0])[1:]

    def _refine(self, rough: Kernel) -> Kernel:
        """Return the better of the two kernels, on more runs and from another start."""
        data = self.get_data(self.form, self._order[:MAX_FITTED])
        size = len(rough.logs) - 1
        starts = [rough, Kernel(True, rough.logs - np.append([0.6] * size, 0))]
        if size <= 3:
            starts.append(Kernel.guess(True, size, 0.15))
        if len(data[0]) >= 12:
            starts.append(Kernel.guess(False, size, 1.0, 0.05))
        if len(data[0]) > 1.3 * _MAX_COMPARED:
            # Only the best start of each kind is worth all the runs.
            few = [part[:_MAX_COMPARED] for part in data]
            trials = sorted(
                (fit_kernel(k, few[0], few[1], few[2], 25) for k in starts),
                key=lambda t: -t[1],
            )
            starts = list({kernel.is_smooth: kernel for kernel, _ in trials}.values())
        trials = [fit_kernel(start, *data) for start in starts]
        # A process that is too smooth is sure of itself, so it must win clearly.
        return min(trials, key=lambda trial: trial[1] + trial[0].is_smooth)[0]

    def _turn(self) -> bool:
        """Try the principal directions of the gradient as axes; tell whether they are kept.

        A ridge or a kink across the inputs then needs one short length scale, not many.
        """
        form, process, rows = self.form, self.process, self._order[:MAX_FITTED]
        size = self._features.shape[1]
        if (
            not 1 < size <= len(self._outputs) / _RUNS_TO_TURN
            or process.leave_out()[0].std() < 0.01
        ):
            return False
        data = self.get_data(form, rows)
        steps = 0.02 * np.eye(data[0].shape[1])[:size]
        slopes = np.array(
            [
                process.predict(data[0] + h, data[1])
                - process.predict(data[0] - h, data[1])
                for h in steps
            ]
        )
        # What a plane explains needs no short scale.
        turn = np.linalg.eigh(np.cov(slopes))[1]
        turned = replace(form, axes=turn if form.axes is None else form.axes @ turn)
        logs = self.kernel.logs.copy()
        logs[:size] = -np.log(np.exp(-2 * logs[:size]) @ turn**2) / 2
        kernel, misfit = fit_kernel(
            Kernel(self.kernel.is_smooth, logs), *self.get_data(turned, rows)
        )
        if misfit + 3 + 1.5 * size > fit_kernel(self.kernel, *data, n_steps=3)[1]:
            return False
        self.form, self.kernel = turned, kernel
        self.process = Kriging(kernel, *self.get_data(turned))
        return True

    def hold_out(self) -> tuple[Array, Array]:
        """Return the error at each run of a process that has not seen it, and its deviation.

        Leaving a run out at fixed length scales flatters the process, as the run helped
        to set them. So they are fitted again without each fold, unless runs abound.
        """
        errors, deviations = self.process.leave_out()
        size, data = len(errors), self.get_data(self.form)
        if 5 <= size <= min(20 + 8 * len(self.kernel.logs), MAX_FITTED):
            for fold in range(_N_FOLDS):
                rows = self._order[fold::_N_FOLDS]
                x, trends, y = (np.delete(part, rows, axis=0) for part in data)
                kernel = fit_kernel(self.kernel, x, trends, y, n_steps=15)[0]
                errors[rows], deviations[rows] = (
                    part[rows] for part in Kriging(kernel, *data).leave_out()
                )
        return errors, deviations
