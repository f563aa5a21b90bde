"""Statistics that are read off the posterior draws, by quasi-Monte Carlo.

The points of that integration are *free*: only the emulator is evaluated there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit
from scipy.stats import rankdata

from gemseo_mlmc._typing import Array
from gemseo_mlmc.emulator._convergence import MAX_MESHES, draw_distances
from gemseo_mlmc.emulator._credible import share_error, summarize_draws, widen_draws
from gemseo_mlmc.emulator._effect import ErrorSource
from gemseo_mlmc.emulator._gate import soften
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.emulator._level import N_DRAWS
from gemseo_mlmc.emulator._posterior import Draws, Posterior
from gemseo_mlmc.emulator._validation import STRETCH
from gemseo_mlmc.estimation._groups import divide
from gemseo_mlmc.estimation.intervals._bounds import Estimate, forget
from gemseo_mlmc.estimation.intervals._failures import Failures
from gemseo_mlmc.functionals._catalog import Functional
from gemseo_mlmc.functionals._moments import Covariance, Dispersion, average
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.inputs._heavy_tails import TailLaw, create_tail_law
from gemseo_mlmc.inputs._random import create_generator, draw_net
from gemseo_mlmc.inputs._rare import AlignedLaw, ImportanceLaw, find_regions

N_POINTS = 4096
"""The most free points at which every draw is read."""

_POINTS_PER_RUN = 16
"""A draw's error varies between the runs, so its net needs more points than there are runs."""

_N_REPLICATES = 8
_STUDENT = stdtrit(
    _N_REPLICATES - 1, (np.arange(N_DRAWS) * 37 % N_DRAWS + 0.5) / N_DRAWS
)
"""The error of a mean of replicates in each draw, over its standard error."""

_NEGLIGIBLE = 0.3
"""No points are added once the integration error is below this share of the posterior's."""

_FINEST_SHARE = 1e-3
"""The same, as a share of a probability."""

_MAX_WORK = 2**27
"""About the number of kernel evaluations that one statistic may take."""

_AFFORDABLE_POINTS = 2**17, 2**18
"""The range of the points that one statistic may take: more runs must not make it less exact."""

_MAX_VALUES = 2**22
"""The size of the largest table of values or of points that is held at once."""

_RARE = 0.02
"""The probability below which a tail is read on an importance sample."""

_MAX_SEARCHES = 12
"""With more values to give, the rare tails share one wide sample."""

_WINDOW = 16
"""The number of points on each side of a limit over which the draws of a tail are smoothed."""


class Net(NamedTuple):
    """A set of randomised quasi-Monte Carlo points."""

    size: int

    replicate: int = -1
    """Which independent set it is. The draws are read on -1, and the prediction on all."""

    @property
    def has_draws(self) -> bool:
        """Whether the draws are read here."""
        return self.replicate < 0

    def create_generator(self) -> np.random.Generator:
        """Return the source of the points."""
        return create_generator(f"free/{self.replicate}")


Quadrature = Callable[[Net], Array]
"""A statistic on a net, as ``(value, draw)``; the prediction is the first draw."""

Law = ImportanceLaw | AlignedLaw | TailLaw | None
"""The density of some points in the standard normal space, if not that of the inputs."""


def _condition(weights: Array, mask: Array) -> Array:
    """Return the weights of points given an event; as they are, in a draw that never has it."""
    kept = weights * (mask | ~mask.any(-1, keepdims=True))
    return kept * divide(*(part.sum(-1, keepdims=True) for part in (weights, kept)))


class Reader:
    """Estimates functionals of the reference.

    Args:
        posterior: The posterior.
        is_quick: Whether a rough reading will do.
        part: If only differences will be used, the one set of points that it reads: -1 for
            that of the draws, or a replicate for the prediction alone.
        max_points: The most points at which the prediction is read.
    """

    def __init__(
        self,
        posterior: Posterior,
        is_quick: bool = False,
        part: int | None = None,
        max_points: float = np.inf,
    ) -> None:
        self._max_points = 0 if is_quick else max_points
        self.posterior = posterior
        self.is_quick = is_quick
        self._part = part
        n_runs = max(len(runs.sites) for runs in posterior.runs.values())
        size = 2 ** (_POINTS_PER_RUN * n_runs).bit_length()
        if posterior.coordinates.space.measured or posterior.gates:
            # The tails of a measured law, and the edge of a regime, need many points.
            size = N_POINTS
        most = min(N_POINTS, max_points / _N_REPLICATES)
        size = int(np.clip(size, N_POINTS // 4, most))
        self.size = N_POINTS // 8 if is_quick else size
        """The number of points of the draws' net."""
        self._points: dict[tuple[Net, Law], tuple[Draws, Array]] = {}
        self._samples: dict[Tail, ImportanceSample] = {}
        self._rough: dict[Tail, float] = {}
        self._laws: dict[int, AlignedLaw] = {}
        self._estimates: dict[Functional, Estimate] = {}
        self._parts: dict[ErrorSource, Reader] = {}
        self._levels: dict[tuple[int | None, int | None], Reader] = {}

    def _derive(self, posterior: Posterior, part: int | None) -> Reader:
        """Return a reader of a related posterior, at the same points."""
        reader = Reader(posterior, self.is_quick, part, self._max_points)
        reader._samples = self._samples
        reader._laws = self._laws
        reader._rough = self._rough
        return reader

    @cached_property
    def _tail_law(self) -> TailLaw | None:
        """The law of the points of a moment, if some input has a heavy tail."""
        return create_tail_law(self.posterior.coordinates.space)

    @cached_property
    def _whole(self) -> Reader:
        """A reader of every source of error, at the points of those that read one."""
        return self._derive(self.posterior, -1)

    def isolate(self, source: ErrorSource) -> Reader:
        """Return a reader of one source of error alone."""
        if source not in self._parts:
            self._parts[source] = self._derive(self.posterior.isolate(source), -1)
        return self._parts[source]

    def at_level(self, level: int | None, part: int | None = None) -> Reader:
        """Return a reader of a level or of the target, with the error of the runs alone."""
        if (level, part) not in self._levels:
            posterior = (
                self.posterior if level is None else self.posterior.at_level(level)
            )
            self._levels[level, part] = self._derive(posterior.isolate("runs"), part)
        return self._levels[level, part]

    def weigh_laws(self, inputs: Array) -> Array:
        """Return 1, then the density of each draw of the measured laws over their mean's."""
        logs = np.zeros((1 + N_DRAWS, len(inputs)))
        for measured in self.posterior.measured:
            logs[1:] += measured.compute_log_ratios(inputs, N_DRAWS)
        return np.exp(logs)

    def _get_inputs(self, net: Net, law: Law) -> tuple[Array, Array]:
        """Return points, and the weights that make them follow the law of the inputs."""
        space = self.posterior.coordinates.space
        if law is None:
            unit = draw_net(net.size, space.dimension, net.create_generator())
            return space.from_unit(unit).values, np.full(net.size, 1 / net.size)
        normals, weights = law.draw(net.size, net.create_generator())
        return space.from_unit(ndtr(normals)).values, weights

    def get_draws(self, net: Net, law: Law = None) -> tuple[Draws, Array]:
        """Return the draws at some points, and their weights where the reference succeeds."""
        if (net, law) not in self._points:
            inputs, weights = self._get_inputs(net, law)
            sites = self.posterior.coordinates.locate_inputs(inputs)
            draws = Draws(self.posterior, sites, "net" if net.has_draws else "")
            weights = weights[None]
            if net.has_draws and self.posterior.measured:
                weights = weights * self.weigh_laws(inputs)
                if not isinstance(law, ImportanceLaw):
                    weights /= weights.sum(1, keepdims=True)
            if draws.successes is not None:
                weights = _condition(weights, draws.successes)
            self._points = {
                k: v for k, v in self._points.items() if k[1] in (None, law)
            }
            self._points[net, law] = draws, weights
        return self._points[net, law]

    def integrate(
        self,
        measures: Sequence[Quadrature],
        size: int,
        most: float,
        is_probability: bool = False,
        resolution: float = 0.0,
    ) -> Array:
        """Return the draws of a statistic, as ``(value, draw)``.

        The draws are read on a small net. The prediction is read on that net and on larger
        replicates, and serves as a control variate. The replicates grow until their error
        is small beside the posterior's, and each draw gets a part of that error.

        Args:
            measures: Quadratures of the statistic. The first serves the draws, and the
                most accurate serves the replicates.
            size: The number of points of the draws.
            most: The largest number of points of the prediction.
            is_probability: Whether a draw far below the prediction takes only its part
                of the correction.
            resolution: An error that is never worth more points.
        """
        if self._part is not None:
            return measures[0](Net(size, self._part))
        table = measures[0](Net(size))
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(table[:, 1:] - table[:, :1], posinf=0, neginf=0)
        spreads = np.ptp(np.quantile(gaps, [0.16, 0.84], axis=1), axis=0) / 2
        if is_probability:
            resolution = _FINEST_SHARE * np.minimum(table[:, 0], 1 - table[:, 0]).min()
        tolerances = np.maximum(_NEGLIGIBLE * spreads, resolution) + 1e-150
        dimension = self.posterior.coordinates.space.dimension
        most = min(most, self._max_points, _MAX_VALUES / dimension) / _N_REPLICATES

        def replicate(measure: Quadrature, size: int) -> tuple[float, Array, Array]:
            parts = np.hstack([measure(Net(size, k)) for k in range(_N_REPLICATES)])
            errors = np.nan_to_num(parts, posinf=0).std(1, ddof=1) / _N_REPLICATES**0.5
            return (errors / tolerances).max(), parts, errors

        best = measures[0]
        size //= 4
        excess, parts, errors = replicate(best, size)
        for measure in measures[1:] if excess > 1 else ():
            if (trial := replicate(measure, size))[0] < excess:
                best = measure
                excess, parts, errors = trial
        while excess > 1 and 2 * size <= most:
            # The error falls about as the inverse of the number of points.
            size <<= int(min(np.log2(2 * excess) + 0.5, np.log2(most / size)))
            excess, parts, errors = replicate(best, size)
        # This error rests on no prior, so the stretch of the interval must not widen it.
        noise = np.outer(errors, _STUDENT) / self.posterior.stretches.min()
        centres = average(parts, np.array(1 / _N_REPLICATES))[:, None] + noise
        if is_probability:
            shares = np.minimum((table[:, 1:] + 1e-300) / (table[:, :1] + 1e-300), 1)
            return table[:, 1:] + shares * (centres - table[:, :1])
        return centres + gaps

    def limit_size(self, size: int, components: Array) -> int:
        """Return a number of points at which the draws of some components fit in memory."""
        count = len(self.posterior.list_scores(components))
        while size > 256 and size * count * N_DRAWS > 2 * _MAX_VALUES:
            size //= 2
        return size

    def count_affordable(self, components: Array) -> float:
        """Return the number of points at which the prediction of some components may be read."""
        scalars = self.posterior.list_scalars(components)
        sizes = [len(one.runs[level].sites) for one in scalars for level in one.path]
        # Many outputs share the work, even if they are read one by one.
        count = max(len(scalars), len(self.posterior.scalars) / 2)
        least, most = np.array(_AFFORDABLE_POINTS) / count
        return float(np.clip(_MAX_WORK / (sum(sizes) + 50 * len(sizes)), least, most))

    def _align(self, component: int) -> AlignedLaw:
        """Return the law that is turned towards the slope of a component's ranks."""
        if component not in self._laws:
            coordinates = self.posterior.coordinates
            normals = ndtri(
                draw_net(512, coordinates.space.dimension, create_generator("slope"))
            )
            values = self.posterior.predict(
                coordinates.from_normal(normals), np.array([component])
            )
            scores = ndtri(rankdata(values[0]) / (len(normals) + 1))
            self._laws[component] = AlignedLaw(
                np.linalg.lstsq(normals, scores, rcond=None)[0]
            )
        return self._laws[component]

    def _is_quadratic(self, functional: Functional) -> bool:
        """Tell whether the means and the covariances of the scores give a statistic."""
        may_end = self.posterior.may_end(np.array(functional.components))
        return isinstance(functional, Dispersion) and not may_end

    def _measure(self, functional: Functional, net: Net, law: Law) -> Array:
        """Return a statistic on a net, as ``(value, draw)``."""
        posterior = self.posterior
        draws, weights = self.get_draws(net, law)
        if isinstance(functional, Dispersion) and self._is_quadratic(functional):
            # The moments of a few scores give those of any number of components.
            components = np.array(functional.components)
            scores = draws.get_scores(components)
            means = average(scores, weights)
            centred = (scores - means[..., None]).swapaxes(0, 1)
            products = (centred * weights[:, None]) @ centred.swapaxes(1, 2)
            variances = posterior.decode_products(products, components)
            return functional.combine(posterior.decode(means, components), variances)
        step = max(_MAX_VALUES // (net.size * (N_DRAWS if net.has_draws else 1)), 1)
        chunks = np.split(
            np.arange(len(functional)), range(step, len(functional), step)
        )
        return np.vstack([self._apply(functional[rows], net, law) for rows in chunks])

    def _apply(self, functional: Functional, net: Net, law: Law) -> Array:
        """Return a statistic of few enough components to hold all their draws."""
        draws, weights = self.get_draws(net, law)
        components = np.array(functional.components)
        values = draws.get_values(components)
        if self.posterior.may_end(components):
            reach = draws.get_reach(components)
            if isinstance(functional, Tail) and functional.joint:
                values = np.where(reach, values, functional.get_neutral(values))
            else:
                weights = _condition(weights, reach)
        if isinstance(functional, Tail):
            return functional(values, weights, _WINDOW if net.has_draws else 0)
        if isinstance(functional, Covariance):
            column = np.array([functional.other])
            if functional.is_input:
                inputs = self._get_inputs(net, law)[0]
                return functional(values, weights, inputs[:, column].T)
            return functional(values, weights, draws.get_values(column))
        return functional(values, weights)

    def _integrate(self, functional: Functional, law: Law = None) -> Array:
        components = np.array(functional.components)
        count = 1 if self._is_quadratic(functional) else len(components)
        size = self.limit_size(self.size if law is None else 2 * self.size, components)
        while size > 256 and size * count * N_DRAWS > 8 * _MAX_VALUES:
            size //= 2
        laws: list[Law] = [law]
        if law is None and len(components) <= _MAX_SEARCHES:
            laws.append(self._align(functional.components[0]))
        measures = [partial(self._measure, functional, law=one) for one in laws]
        most = min(self.count_affordable(components), 2 * _MAX_VALUES / count)
        is_probability = isinstance(functional, Tail) and not functional.probability
        return self.integrate(measures, size, most, is_probability)

    def get_sample(self, tail: Tail) -> ImportanceSample:
        """Return the points that cover one event."""
        if tail not in self._samples:
            seed = str(self.posterior.reference.outputs.sum())
            for old in list(self._samples)[:-_MAX_SEARCHES]:
                del self._samples[old]
            self._samples[tail] = ImportanceSample(
                self.posterior, tail, 4 * N_POINTS, seed
            )
        return self._samples[tail]

    def _tabulate_tail(self, tail: Tail) -> Array:
        if tail.probability >= _RARE:
            return self._integrate(tail)
        if len(tail) > _MAX_SEARCHES:
            wide = ImportanceLaw.create_wide(self.posterior.coordinates.space.dimension)
            return self._integrate(tail, wide if tail.probability else None)
        rows = []
        for one in tail.split():
            if one not in self._rough:
                # Every related reader takes the same points.
                self._rough[one] = (
                    0.0
                    if tail.probability
                    else float(np.median(self._measure(one, Net(self.size), None)))
                )
            if _RARE <= self._rough[one] <= 1 - _RARE:
                rows.append(self._integrate(one))
            elif self._rough[one] < _RARE:
                rows.append(self._integrate(one, self.get_sample(one).law))
            else:
                opposite = one.complement()
                rows.append(
                    1 - self._integrate(opposite, self.get_sample(opposite).law)
                )
        return np.vstack(rows)

    def tabulate(self, functional: Functional, law: Law = None) -> Array:
        """Return the draws of a statistic; by default, a rare tail gets its own points."""
        if isinstance(functional, Tail) and law is None:
            return self._tabulate_tail(functional)
        return self._integrate(functional, law or self._tail_law)

    def _study_grid(
        self, tabulate: Callable[[Reader], Array], parts: dict[ErrorSource, Array]
    ) -> Array | float:
        """Return what a statistic's own grid study adds to its draws, and add it to the mesh's.

        The limit is drawn point by point, with one law for all. A statistic may converge more
        slowly than that, as in a tail or where a front moves, and its own steps then show it.
        """
        meshes = self.posterior.meshes
        if meshes is None or "mesh" not in parts:
            return 0.0
        levels = list(meshes.sizes)[-MAX_MESHES:]
        table = np.array([tabulate(self.at_level(k, 0))[:, 0] for k in (*levels, None)])
        *values, limit = np.where(np.isfinite(table).all(0), table, 0)
        sizes = [meshes.sizes[level] for level in levels]
        own = draw_distances(sizes, np.array(values), meshes.order)
        with np.errstate(invalid="ignore"):
            gaps = parts["mesh"][:, 1:] - parts["mesh"][:, :1]
        gaps = np.nan_to_num(gaps, posinf=0, neginf=0)
        moves = widen_draws(gaps, own + (values[-1] - limit)[:, None])
        parts["mesh"] = parts["mesh"] + np.pad(moves, [(0, 0), (1, 0)])
        return moves

    def estimate(
        self,
        tabulate: Callable[[Reader], Array],
        components: Array,
        bounds: tuple[float, float],
        power: float = 1,
    ) -> Estimate:
        """Estimate a statistic of some components, given how a reader gets its draws."""
        sources = self.posterior.sources
        parts = {k: tabulate(self.isolate(k)) for k in sources if len(sources) > 1}
        table = tabulate(self) + self._study_grid(tabulate, parts)
        stretches = self.posterior.stretches[components]
        stretch = stretches if len(stretches) == len(table) else stretches.max()
        return summarize_draws(table, bounds, power, share_error(parts), stretch)

    def read(self, functional: Functional, law: Law = None) -> Estimate:
        """Estimate a functional."""
        if functional not in self._estimates:
            estimate = self.estimate(
                lambda reader: reader.tabulate(functional, law),
                np.array(functional.components),
                functional.bounds,
                functional.power,
            )
            if isinstance(functional, Tail) and self.posterior.measured:
                # The median of a rare tail over the laws can be far below its expectation.
                table = self.at_level(None).tabulate(functional, law)
                value = np.median(table, axis=1)
                bounds = estimate.compute_confidence_interval()
                estimate = replace(estimate, value=value.clip(*bounds))
            is_reached = np.hstack([one.is_reached for one in self.posterior.outputs])
            is_reached = is_reached[list(functional.components)]
            if len(is_reached) == len(functional) and not is_reached.all():
                estimate = forget(estimate, ~is_reached)
            self._estimates[functional] = estimate
        return self._estimates[functional]

    def estimate_shift(self, tabulate: Callable[[Reader], Array]) -> Estimate:
        """Estimate what the mesh and the measured laws add to a statistic of the reference."""
        reference = self.posterior.scalars[0].level

        def subtract(target: Reader, part: int) -> Array:
            with np.errstate(invalid="ignore"):
                table = tabulate(target) - tabulate(self.at_level(reference, part))
            return np.nan_to_num(table, posinf=0, neginf=0)

        table = subtract(self._whole, -1)
        centres = np.zeros((len(table), _N_REPLICATES))
        for k in range(_N_REPLICATES) if self.posterior.mesh_sizes else ():
            centres[:, k] = subtract(self.at_level(None, k), k)[:, 0]
        errors = centres.std(1, ddof=1) / _N_REPLICATES**0.5
        table = table[:, 1:] - table[:, :1] + np.outer(errors, _STUDENT)
        parts = {k: tabulate(self.isolate(k)) for k in self.posterior.sources[1:]}
        table += centres.mean(1)[:, None] + self._study_grid(tabulate, parts)
        shift = summarize_draws(table, shares=share_error(parts))
        return replace(shift, value=centres.mean(1))

    def estimate_noise(self, components: Array) -> Estimate:
        """Estimate the share of each component's variance that is noise."""
        sites = self.get_draws(Net(self.size))[0].sites[:256]
        a, b = (
            Draws(self.posterior, sites, name).get_values(components)[:, 1:]
            for name in "ab"
        )
        shares = divide((a - b).var(-1), a.var(-1) + b.var(-1))
        return summarize_draws(shares, (0.0, 1.0), stretch=STRETCH)

    def estimate_signal(self, components: Array, power: float) -> Estimate:
        """Estimate the variance of the mean given the inputs, or with a power of 1 its root.

        It is the covariance of two runs at the same point, whose noises are independent.
        """

        def measure(reader: Reader, net: Net) -> Array:
            draws, weights = reader.get_draws(net)
            again = Draws(
                reader.posterior, draws.sites, "again" if net.has_draws else ""
            )
            a, b = (one.get_values(components) for one in (draws, again))
            a, b = (one - average(one, weights)[..., None] for one in (a, b))
            return average(a * b, weights).clip(0) ** (power / 2)

        def tabulate(reader: Reader) -> Array:
            size = reader.limit_size(2 * N_POINTS, components)
            most = reader.count_affordable(components)
            return reader.integrate([partial(measure, reader)], size, most)

        return self.estimate(tabulate, components, (0.0, np.inf), power)

    @cached_property
    def failures(self) -> Failures:
        """How often a run of the reference fails."""
        posterior = self.posterior
        survival = posterior.survival
        if survival is None:
            return Failures()
        coordinates = posterior.coordinates

        def measure(law: Law, net: Net) -> Array:
            inputs, weights = self._get_inputs(net, law)
            sites = coordinates.locate_inputs(inputs)
            margins = Draws(posterior, sites, "net" if net.has_draws else "").margins
            return soften(-margins)[None] @ weights

        law = None
        if (
            np.median(measure(None, Net(N_POINTS))) < _RARE
            and not survival.is_scattered
        ):
            dimension = coordinates.space.dimension
            region = find_regions(
                lambda normals: -survival.predict(coordinates.from_normal(normals))[0],
                dimension,
                create_generator("failures"),
                0.0,
            )[0]
            wide = ImportanceLaw.create_wide(dimension)
            law = ImportanceLaw.join([(0.7, region), (0.3, wide)])
        shares = self.integrate([partial(measure, law)], N_POINTS, 2**16, True)
        estimate = summarize_draws(shares, (0.0, 1.0), stretch=STRETCH)
        least, most = np.ravel(estimate.compute_confidence_interval())
        return Failures(
            float(estimate.value[0]),
            float(least),
            float(most),
            not survival.is_scattered,
            posterior.failures_exceed,
        )
