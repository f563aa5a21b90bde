"""Auto for a tail: runs aimed at the limit, then a sample of it if the emulator is in doubt."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gemseo_mlmc._typing import Array
from gemseo_mlmc.algos._emulated import request_points
from gemseo_mlmc.algos._sampler import Conclusion, Proposal
from gemseo_mlmc.algos._state import thin
from gemseo_mlmc.algos.auto._picking import list_doubts, pick_runs, plan_probes
from gemseo_mlmc.algos.auto._spread import SpreadSampler
from gemseo_mlmc.estimation.intervals._bounds import Estimate, join
from gemseo_mlmc.planning._allocation import SLACK
from gemseo_mlmc.planning._chains import list_levels
from gemseo_mlmc.sampling._space import Points
from gemseo_mlmc.sampling._streams import create_generator
from gemseo_mlmc.surrogates._checks import plan_check, read_checks
from gemseo_mlmc.surrogates._limit import Limit, Region, list_limits
from gemseo_mlmc.surrogates._reading import Reader

AIMED = ("probability", "joint_probability", "quantile", "percentile", "superquantile")

_REACH = 4.5
"""The largest normal score of an input in the pilot: further out, models tend to crash."""

_N_CANDIDATES = 320
_MAX_LIMITS = 4
_MIN_CHECK = 100
"""With fewer runs, a sample of the real model is too noisy to replace any emulator."""

_MAX_CHECK = 8192
_MAX_AIMED = 900
_MIN_AIMED_ROUNDS = 2
_SETTLED = 0.3
"""The share of an event that may be in doubt when the search for other ones begins."""

_MAX_PROBED = 0.6


class AimedSampler(SpreadSampler):
    """A wide pilot, then batches at the points and levels that best settle the limit."""

    is_sample = False
    pilot_share = 0.3

    @property
    def largest_pilot(self) -> int:
        return 12 + 2 * self.context.space.dimension

    def plan_pilot(self, budget: float) -> dict[int, int]:
        counts, costs = super().plan_pilot(budget), self.context.costs
        if len(counts) == 1 and not self.context.settings.n_initial_samples:
            # Separate regions are found here or never.
            counts[self.reference] = max(
                counts[self.reference], int(0.25 * budget / costs[-1])
            )
        return counts

    def get_pool(self, size: int) -> Points:
        """Return points of the law, with two in three drawn further out."""
        space = self.context.space
        scale = np.clip(3 / space.dimension**0.22, 1.15, 2.5)
        normals = ndtri(super().get_pool(size).unit) * np.resize(
            [1, scale, scale], (size, 1)
        )
        return space.from_unit(ndtr(_REACH * np.tanh(normals / _REACH)))

    def _list_limits(self) -> list[Limit]:
        settings = self.context.settings
        limits = list_limits(
            settings.statistic, settings.statistic_arguments, self.context.layout
        )
        return [limit for listed in limits.values() for limit in listed]

    def _list_checks(self) -> list[dict[str, Any]]:
        """Return the samples of the real model, with the outputs that they have had."""
        checks, limits = [], self._list_limits()
        for batch in self.context.table.batches:
            for check in batch.note.get("checks", ()):
                series, size = (
                    self.context.table[check["origin"], self.reference],
                    len(check["ratios"]),
                )
                if (
                    series.attempts[:size].all()
                    and (is_done := series.get_successes(size)).sum() > 1
                ):
                    values = series.outputs[:size][is_done][
                        :, limits[check["limit"]].components
                    ]
                    kept = {
                        k: np.array(check[k])[is_done].tolist()
                        for k in ("ratios", "chances")
                    }
                    checks.append({**check, **kept, "values": values.T.tolist()})
        return checks

    def read(self, reader: Reader) -> Estimate:
        checks = self._list_checks()
        if not checks:
            return super().read(reader)
        return join(
            [
                read_checks(limit, index, checks) or super().read(reader)
                for index, limit in enumerate(self._list_limits())
            ]
        )

    def conclude(self) -> Conclusion | None:
        conclusion = super().conclude()
        if conclusion is not None:
            conclusion.fields["checks"] = self._list_checks()
        return conclusion

    def get_allowance(self) -> float:
        context, limit = self.context, self.limit
        n_rounds = sum("is_aimed" in batch.note for batch in context.table.batches)
        # An emulator that has not been tried at the limit does not know its own error there.
        if self.excess <= 1 and n_rounds >= _MIN_AIMED_ROUNDS:
            return 0.0
        budget = context.goal.budget or 40
        growth = 0.15 if context.spent < 400 and budget <= 500 else 0.4
        allowance = max(
            min(budget, 400) / 10, growth * context.spent, 2.5, context.batch_size or 0
        )
        return limit if limit < 1.4 * allowance else allowance

    def extend(self, reader: Reader, allowance: float) -> Proposal | None:
        limits = self._list_limits()
        if len(limits) <= _MAX_LIMITS and self._needs_check(reader, limits):
            return self._check(reader, limits)
        # Several limits take turns.
        rows = np.roll(
            thin(np.arange(len(limits))), -_MAX_LIMITS * len(self.context.table.batches)
        )
        regions = [reader.get_region(limits[row]) for row in rows[:_MAX_LIMITS]]
        return self._aim(reader, regions, allowance)

    def _needs_check(self, reader: Reader, limits: list[Limit]) -> bool:
        """Tell whether sampling the reference promises a smaller error than aiming does."""
        context, left = self.context, self.limit
        if self._list_checks():
            return True
        n_runs, budget = (
            self.count_successes(self.reference),
            context.goal.budget or 4 * _MAX_AIMED,
        )
        if left < _MIN_CHECK * len(limits) or (
            context.spent < 0.35 * budget and n_runs < _MAX_AIMED
        ):
            return False
        if n_runs >= _MAX_AIMED:
            return True
        for limit in limits:
            region = reader.get_region(limit)
            noisy = region.weights @ ndtr(region.margins / (region.noises + 1e-300))
            stakes = region.weights * region.get_chances()
            is_noise = stakes @ region.noises > stakes @ region.doubts
            if is_noise and noisy > 1.5 * region.weights @ (region.margins >= 0):
                # The tail is then that of the noise, which the emulator takes for normal.
                return True
            chances = region.get_chances(2.0)
            mass = region.weights @ chances + 1e-300
            sampled = (
                1.5
                * region.weights
                @ np.sqrt(chances * (1 - chances))
                / mass
                / (left / len(limits)) ** 0.5
            )
            aimed = reader.read_limit(limit, is_event=True)
            error = aimed.standard_error[0] / (aimed.value[0] + 1e-300)
            if error * (context.spent / (context.spent + left)) ** 0.5 > sampled:
                return True
        return False

    def _check(self, reader: Reader, limits: list[Limit]) -> Proposal | None:
        """Ask for an importance sample of the reference, with the emulator as its guide."""
        context, tag = self.context, len(self.context.table.batches)
        total = (
            self.limit
            if not context.goal.rmse
            else min(self.limit, max(context.spent / 2, _MIN_CHECK))
        )
        size = min(int((total + SLACK) / len(limits)), _MAX_CHECK)
        if size < 8:
            return None
        requests, checks = [], []
        for index, limit in enumerate(limits):
            name = f"{context.seed}/{tag}/{index}"
            region = Region(reader.emulator, limit, 2**15, name)
            rows, check = plan_check(region, size, create_generator(name))
            requests += request_points(
                {self.reference: region.sites.values[rows]}, f"{tag}.{index}"
            )
            checks.append({**check, "origin": requests[-1].key.origin, "limit": index})
        return Proposal(requests, {"checks": checks})

    def _find_new(self, values: Array, others: Iterable[Array] = ()) -> list[int]:
        """Return the rows of the points not met before: discrete inputs repeat them."""
        known = self._list_known([self.reference]) | {bytes(x + 0.0) for x in others}
        rows = {bytes(x): row for row, x in enumerate(values + 0.0)}
        return [row for name, row in rows.items() if name not in known]

    def _probe(self, regions: list[Region], n_affordable: float) -> Array:
        """Return points in the directions that no run of the reference has gone far in.

        An emulator cannot doubt a way of failing of which its runs show no sign. The
        better the limit is known, the more of a round goes to looking for one.
        """
        space, table = self.context.space, self.context.table
        masses, doubts = np.transpose([region.gauge() for region in regions])
        share = np.clip(1 - doubts.max() / _SETTLED, 0, _MAX_PROBED)
        seen = [x for x, _ in table.get_runs(self.reference)]
        seen += table.get_failed_inputs(self.reference)
        normals = plan_probes(
            ndtri(space.from_values(np.vstack(seen)).unit.clip(1e-15, 1 - 1e-15)),
            min(-ndtri(masses.min().clip(1e-12, 0.1)), _REACH),
            int(share * n_affordable + 0.3),
            create_generator(f"{self.context.seed}/probes/{len(table.batches)}"),
        )
        normals = np.vstack([np.zeros(space.dimension), normals.clip(-_REACH, _REACH)])
        return space.from_unit(ndtr(normals)).values[1:]

    def _aim(
        self, reader: Reader, regions: list[Region], allowance: float
    ) -> Proposal | None:
        context, emulator = self.context, reader.emulator
        size = max(_N_CANDIDATES // len(regions), 128)
        picks = [region.pick(size, 0.5) for region in regions]
        values = np.vstack([r.sites.values[p[0]] for r, p in zip(regions, picks)])
        stakes = np.hstack([r.weigh_scores(*pick) for r, pick in zip(regions, picks)])
        kept = self._find_new(values)
        sites = self.coordinates.locate(values[kept])
        levels = sorted(emulator.get_outlook())
        price = context.get_price(levels)
        probes = self._probe(regions, allowance / price)
        probes = probes[self._find_new(probes, values[kept])]
        points = dict.fromkeys(levels, probes)
        if len(kept):
            used = list_doubts(
                emulator, sites, stakes[:, kept], list_levels(context.costs)
            )
            spent = len(probes) * price
            limit = min(self.limit, 1.2 * allowance) - spent
            rows = pick_runs(used, context.costs, allowance - spent, limit, len(sites))
            for level, own in rows.items():
                points[level] = np.vstack(
                    [sites.values[own], points.get(level, probes[:0])]
                )
        requests = request_points(points, len(context.table.batches))
        if context.get_price_of(requests) < min(0.02 * context.spent, 1):
            return None
        return Proposal(requests, {"is_aimed": True})
