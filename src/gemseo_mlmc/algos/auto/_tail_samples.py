"""When a study of tails turns from its posterior to importance samples of the reference."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr

from gemseo_mlmc.algos._context import Context
from gemseo_mlmc.algos._emulated import request_points
from gemseo_mlmc.algos._sampler import Proposal
from gemseo_mlmc.emulator._checks import plan_check, read_checks
from gemseo_mlmc.emulator._importance import ImportanceSample
from gemseo_mlmc.emulator._reader import Reader
from gemseo_mlmc.estimation.intervals._bounds import Estimate, join
from gemseo_mlmc.functionals._curves import hold
from gemseo_mlmc.functionals._tails import Tail
from gemseo_mlmc.inputs._streams import create_generator
from gemseo_mlmc.planning._allocation import SLACK

_MIN_SIZE = 100
"""With fewer runs, a sample of the real model is too noisy to replace any emulator."""

_MAX_SIZE = 8192
_MAX_TAILS = 4

_MAX_CHOSEN = 900
"""After this many chosen runs the rest is a sample, so that any model converges."""


class TailSamples:
    """The importance samples of the reference that a study has, or needs.

    Args:
        context: The problem and its runs.
        tails: The tails that it is tuned for.
    """

    def __init__(self, context: Context, tails: list[Tail]) -> None:
        self._context, self._tails = context, tails
        self._reference = len(context.hierarchy) - 1

    def describe(self) -> list[dict[str, Any]]:
        """Return the samples, with the outputs that they have had."""
        checks, table = [], self._context.table
        for check in (
            c for batch in table.batches for c in batch.note.get("checks", ())
        ):
            series, size = table[check["origin"], self._reference], len(check["ratios"])
            is_done = series.get_successes(size)
            if series.attempts[:size].all() and is_done.sum() > 1:
                components = list(self._tails[check["limit"]].components)
                values = hold(series.outputs[:size][is_done])[:, components]
                kept = {
                    k: np.array(check[k])[is_done].tolist()
                    for k in ("ratios", "chances")
                }
                checks.append({**check, **kept, "values": values.T.tolist()})
        return checks

    def estimate(self) -> Estimate | None:
        """Return the tails, if each has a sample."""
        checks = self.describe()
        parts = [
            read_checks(tail, i, checks)
            for i, tail in enumerate(self._tails if checks else ())
        ]
        return join([part for part in parts if part]) if parts and all(parts) else None

    def _is_needed(self, reader: Reader, left: float) -> bool:
        """Tell whether a sample promises a smaller error than more chosen runs do."""
        context, share = self._context, left / len(self._tails)
        n_runs, budget = (
            len(reader.posterior.reference),
            context.goal.budget or 4 * _MAX_CHOSEN,
        )
        if share < _MIN_SIZE or n_runs >= _MAX_CHOSEN or context.spent < 0.35 * budget:
            return share >= _MIN_SIZE and n_runs >= _MAX_CHOSEN
        for sample in map(reader.get_sample, self._tails):
            weights, chances = sample.weights, sample.compute_chances()
            noisy = weights @ ndtr(sample.margins / (sample.noise + 1e-300))
            is_noise = (weights * chances) @ (sample.noise - sample.errors) > 0
            if is_noise and noisy > 1.5 * weights @ (sample.margins >= 0):
                # The tail is then that of the noise, which the posterior takes for normal.
                return True
            chances = sample.compute_chances(2.0)
            sampled = (
                1.5
                * weights
                @ np.sqrt(chances * (1 - chances) / share)
                / (weights @ chances + 1e-300)
            )
            event = reader.read(sample.event)
            error = event.error_budget["runs"][0] / (event.value[0] + 1e-300)
            if error * (context.spent / (context.spent + left)) ** 0.5 > sampled:
                return True
        return False

    def propose(self, reader: Reader, left: float) -> Proposal | None:
        """Return a sample of each tail, with the posterior as its guide, if it needs one."""
        context, tails, tag = (
            self._context,
            self._tails,
            len(self._context.table.batches),
        )
        if len(tails) > _MAX_TAILS or not (
            self.describe() or self._is_needed(reader, left)
        ):
            return None
        total = (
            min(left, max(context.spent / 2, _MIN_SIZE)) if context.goal.rmse else left
        )
        size = min(int((total + SLACK) / len(tails)), _MAX_SIZE)
        requests, checks = [], []
        for index, tail in enumerate(tails if size >= 8 else ()):
            name = f"{context.seed}/{tag}/{index}"
            sample = ImportanceSample(reader.posterior, tail, 2**15, name)
            rows, check = plan_check(sample, size, create_generator(name))
            requests += request_points(
                {self._reference: sample.sites.values[rows]}, f"{tag}.{index}"
            )
            checks.append({**check, "origin": requests[-1].key.origin, "limit": index})
        return Proposal(requests, {"checks": checks})
