"""The goals of Auto: moments, and tails."""

from __future__ import annotations

from dataclasses import asdict, replace

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from gemseo_mlmc._records import restore_record
from gemseo_mlmc._typing import Array
from gemseo_mlmc.acquisition._acquisition import N_CANDIDATES
from gemseo_mlmc.acquisition._exploration import MAX_SCORE, explore
from gemseo_mlmc.acquisition._sensitivity import sense_moments, sense_tails, thin_pool
from gemseo_mlmc.emulator._checks import Check, plan_check, read_checks
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.estimation.intervals._bounds import Estimate
from gemseo_mlmc.functionals._catalog import list_tuned_tails
from gemseo_mlmc.functionals._curves import hold
from gemseo_mlmc.functionals._layout import locate
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.inputs._random import create_generator
from gemseo_mlmc.planning._allocation import SLACK, list_levels
from gemseo_mlmc.samplers._goal import Aim, Goal, request_points
from gemseo_mlmc.samplers._sampler import Conclusion, Proposal
from gemseo_mlmc.samplers._state import pick_probes

_EDGE_POOL = 2**14
"""The number of even points among which the candidates on a gate are found."""

_SCOUT_SHARE = 0.05
"""The most of the budget that looks for other regimes."""

_SCOUTED_RANKS = 2, 0, 12, 40
"""The ranks of its points from each end, among 2,048."""

_MAX_STEERING = 3
"""The number of outputs whose moments one round works on."""

_MAX_TAILS = 4
"""The number of limits that one round works on."""

_MIN_TAIL_ROUNDS = 2
"""A posterior that has not been tried at a limit does not know its own error there."""

_MIN_CHECK = 100
"""With fewer runs, a sample of the real model is too noisy to replace any emulator."""

_MAX_CHECK = 8192

_MAX_CHOSEN = 900
"""After this many chosen runs the rest is a sample, so that any model converges."""


class MomentGoal(Goal):
    """The means and the variances of the outputs."""

    covers_inputs = True

    @property
    def growth(self) -> float:  # type: ignore[override]
        """A gate is found by bisection, which takes many small rounds."""
        return 0.15 if self.reader.posterior.gates else 0.8

    def list_steering(self) -> list[str]:
        """Return the first output, and a few others that change from round to round."""
        first, *others = self.context.hierarchy.output_sizes
        if self.context.stop.rmse:
            return pick_probes(np.array([first, *others])).tolist()
        start = (_MAX_STEERING - 1) * len(self.context.table.batches)
        turns = np.roll(others, -start)[: _MAX_STEERING - 1]
        return [first, *(name for name in others if name in turns)]

    def estimate(self) -> Estimate | None:
        # The scouts follow the pilot whatever it shows, so it is not worth a fit of its own.
        return (
            None if not self.context.stop.rmse and self.scout() else super().estimate()
        )

    def scout(self) -> Proposal | None:
        """Return runs of the cheapest level where a plane through its runs is extreme.

        Another regime, such as a snap or a stall, mostly begins there.
        """
        context = self.context
        evidence = context.get_evidence()
        level = list_levels(context.costs)[0]
        allowance = min(_SCOUT_SHARE * (context.stop.budget or np.inf), context.limit)
        count = min(int(allowance / context.costs[level] / 2), len(_SCOUTED_RANKS))
        is_late = any("scouts" in batch.note for batch in context.table.batches)
        runs = evidence.gather(level, self.coordinates)
        if runs and runs.n_gradients:
            # Runs in the extremes would bias the mean of what a regression misses.
            return None
        if is_late or context.left < context.spent / 2 or not (count and runs):
            return None
        features = runs.sites.features
        ranks = rankdata(hold(runs.outputs), axis=0)
        ranks = ranks[:, ranks.std(0).argmax()]
        gram = features.T @ features + np.eye(features.shape[1])
        slopes = np.linalg.solve(gram, features.T @ (ranks - ranks.mean()))
        pool = self.draw_pool(4 * N_CANDIDATES)
        order = np.argsort(self.coordinates.locate(pool).features @ slopes)
        rows = np.array(_SCOUTED_RANKS[:count])
        points = pool[order[np.append(rows, -1 - rows)]]
        points = points[context.find_new(level, points)]
        requests = request_points({level: points}, "scouts")
        return Proposal(requests, {"scouts": True}) if requests else None

    def aim(self, allowance: float) -> Aim | None:
        context = self.context
        posterior = self.reader.posterior
        columns = locate(context.hierarchy.output_sizes)
        outputs = [pick_probes(columns[name]) for name in self.list_steering()]
        size = 2 * N_CANDIDATES
        if posterior.gates:
            many = self.coordinates.locate(self.draw_pool(_EDGE_POOL))
            sites, weights = thin_pool(posterior, many, size)
        else:
            sites = self.coordinates.locate(self.draw_pool(size))
            weights = np.full(size, 1 / size)
        sensitivity = sense_moments(posterior, sites, weights, outputs)
        aim = Aim(posterior, sensitivity, allowance, is_even=not posterior.gates)
        if self.excess > 1:
            return aim
        # The points that validate a target must be independent of the emulator.
        count = self.count_missing_validation()
        pool = self.draw_pool(int(context.n_evaluations.max()) + count)
        probes = pool[context.find_new(-1, pool)][:count]
        cost = len(probes) * context.get_price(posterior.used_levels)
        return replace(aim, allowance=cost, probes=probes) if cost else None


class TailGoal(Goal):
    """Probabilities or quantiles, from runs near the limits or else from importance samples."""

    growth = 0.2
    is_local = True
    covers_inputs = True

    @property
    def _tails(self) -> list[Tail]:
        settings = self.context.settings
        arguments = settings.statistic_arguments
        return list_tuned_tails(settings.statistic, arguments, self.context.layout)

    def list_steering(self) -> list[str]:
        tuned = [component for tail in self._tails for component in tail.components]
        columns = locate(self.context.hierarchy.output_sizes)
        return [name for name, own in columns.items() if np.isin(own, tuned).any()]

    def draw_pool(self, size: int) -> Array:
        """Return points of which two in three are drawn further out than the inputs' law."""
        space = self.context.space
        unit = self.context.get_stream("pool", 1).get_rows(size).unit
        scale = np.clip(3 / space.dimension**0.22, 1.15, 2.5)
        normals = ndtri(unit) * np.resize([1, scale, scale], (size, 1))
        return space.from_unit(ndtr(MAX_SCORE * np.tanh(normals / MAX_SCORE))).values

    def aim(self, allowance: float) -> Aim | Proposal | None:
        context = self.context
        batches = context.table.batches
        if (
            sum("is_aimed" in b.note for b in batches) >= _MIN_TAIL_ROUNDS
            and self.excess <= 1
        ):
            return None
        tails = self._tails
        if len(tails) <= _MAX_TAILS and (self._list_checks() or self._needs_checks()):
            return self._propose_checks()
        # Several limits take turns.
        rows = np.roll(pick_probes(np.arange(len(tails))), -_MAX_TAILS * len(batches))
        samples = [self.reader.get_sample(tails[row]) for row in rows[:_MAX_TAILS]]
        posterior = self.reader.posterior
        probes = explore(
            samples,
            context.table.get_failed_inputs(len(context.hierarchy) - 1),
            allowance / context.get_price(posterior.used_levels),
            create_generator(f"{context.seed}/probes/{len(batches)}"),
        )
        sensitivity = sense_tails(samples, 2 * N_CANDIDATES)
        return Aim(posterior, sensitivity, allowance, probes, note={"is_aimed": True})

    def estimate(self) -> Estimate | None:
        tails = self._tails
        estimate = read_checks(tails, tails, self._list_checks()) or super().estimate()
        if estimate is None or self.context.settings.on_failure != "exceed":
            return estimate
        return self.reader.failures.include(tails[0], estimate, self.reader.read)

    def conclude(self) -> Conclusion:
        return replace(super().conclude(), checks=self._list_checks())

    def _list_checks(self) -> list[Check]:
        """Return the importance samples whose runs have ended, with their outputs."""
        table = self.context.table
        checks = []
        for entry in (
            one for batch in table.batches for one in batch.note.get("checks", ())
        ):
            check = restore_record(Check, entry)
            series = table[check.origin, len(self.context.hierarchy) - 1]
            size = len(check.ratios)
            is_done = series.get_successes(size)
            if series.attempts[:size].all() and is_done.sum() > 1:
                components = list(self._tails[check.limit].components)
                values = hold(series.outputs[:size][is_done])[:, components].T.tolist()
                ratios, chances = np.array([check.ratios, check.chances])[
                    :, is_done
                ].tolist()
                checks.append(
                    replace(check, ratios=ratios, chances=chances, values=values)
                )
        return checks

    def _needs_checks(self) -> bool:
        """Tell whether importance samples promise a smaller error than more chosen runs do."""
        context = self.context
        size = context.limit / len(self._tails)
        if size < _MIN_CHECK:
            return False
        if len(self.reader.posterior.reference.sites) >= _MAX_CHOSEN:
            return True
        if context.spent < 0.35 * (context.stop.budget or 4 * _MAX_CHOSEN):
            return False
        for sample in map(self.reader.get_sample, self._tails):
            weights = sample.weights
            chances = sample.chances
            with_noise = weights @ ndtr(sample.margins / (sample.noise + 1e-300))
            is_noisy = (weights * chances) @ (sample.noise - sample.errors) > 0
            if is_noisy and with_noise > 1.5 * weights @ (sample.margins >= 0):
                # The tail is then that of the noise, which the posterior takes for normal.
                return True
            # The relative errors of a sample, and of the posterior at the end of the budget.
            sampled = 1.5 * weights @ np.sqrt(chances * (1 - chances) / size)
            sampled /= weights @ chances + 1e-300
            event = self.reader.read(sample.event)
            emulated = event.error_budget["runs"][0] / (event.value[0] + 1e-300)
            if (
                emulated * (context.spent / (context.spent + context.limit)) ** 0.5
                > sampled
            ):
                return True
        return False

    def _propose_checks(self) -> Proposal | None:
        """Return an importance sample of each tail, with the posterior as its guide."""
        context = self.context
        total = context.limit
        if context.stop.rmse:
            total = min(total, max(context.spent / 2, _MIN_CHECK))
        size = min(int((total + SLACK) / len(self._tails)), _MAX_CHECK)
        if size < 8:
            return None
        tag = len(context.table.batches)
        requests = []
        checks = []
        for index, tail in enumerate(self._tails):
            seed = f"{context.seed}/{tag}/{index}"
            sample = ImportanceSample(self.reader.posterior, tail, 2**15, seed)
            rows, check = plan_check(sample, index, size, create_generator(seed))
            points = {len(context.hierarchy) - 1: sample.sites.values[rows]}
            requests += request_points(points, f"{tag}.{index}")
            checks.append(asdict(replace(check, origin=requests[-1].key.origin)))
        return Proposal(requests, {"checks": checks})
