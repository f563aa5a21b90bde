"""What a discipline carries from one run to the next: caches, a status, first guesses."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._gemseo import (
    BaseFullCache,
    BaseMDA,
    ExecutionStatus,
    HDF5Cache,
    MDAChain,
    SimpleCache,
    forget_warm_start,
    list_disciplines,
    list_parts,
    lock_cache,
)
from gemseo_mlmc.execution._convergence import hides_convergence


def finds_defaults(part: BaseDiscipline) -> bool:
    """Tell whether a discipline will set its first guesses at its next run."""
    return isinstance(part, MDAChain) and part.settings.initialize_defaults


class _CacheGuard:
    """A full cache that threads can share."""

    def __init__(self, cache: BaseFullCache) -> None:
        self._cache = cache

    def __reduce__(self) -> tuple[Any, ...]:
        return _CacheGuard, (self._cache,)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def __getitem__(self, input_data: Any) -> Any:
        with lock_cache(self._cache):
            return self._cache[input_data]

    def __len__(self) -> int:
        return len(self._cache)

    def cache_outputs(self, input_data: Any, output_data: Any) -> None:
        # A file would give back the fill values of a masked output.
        is_masked = any(map(np.ma.is_masked, output_data.values()))
        if not (is_masked and isinstance(self._cache, HDF5Cache)):
            with lock_cache(self._cache):
                self._cache.cache_outputs(input_data, output_data)

    def cache_jacobian(self, input_data: Any, jacobian_data: Any) -> None:
        with lock_cache(self._cache):
            self._cache.cache_jacobian(input_data, jacobian_data)


class _Part:
    """A discipline, and the cache that stands in for the user's."""

    def __init__(self, discipline: BaseDiscipline) -> None:
        self.discipline = discipline
        self.cache = SimpleCache()
        self._mda = discipline if isinstance(discipline, BaseMDA) else None
        self.is_composite = bool(list_parts(discipline))
        self.hides_convergence = hides_convergence(discipline)

    @property
    def is_warm(self) -> bool:
        """Whether it starts from the last entry of its cache."""
        return self._mda is not None and self._mda.settings.warm_start

    def choose_cache(self, use_own: bool) -> Any:
        """Return the cache to run with."""
        own = self.discipline.cache
        if self.is_warm:
            return self.cache
        # With a tolerance, a cache answers with the outputs of another point.
        if own is None or (
            use_own and not own.tolerance and not self.hides_convergence
        ):
            return _CacheGuard(own) if isinstance(own, BaseFullCache) else own
        return self.cache


class DisciplineState:
    """The state of a discipline and of its parts, kept from changing the results.

    A user's cache is never cleared: where it would mislead, another stands in for it.
    """

    def __init__(self, discipline: BaseDiscipline) -> None:
        self._parts = [_Part(part) for part in list_disciplines(discipline)]
        self._guesses: list[tuple[Any, dict[str, Any]]] = []

    @property
    def full_caches(self) -> list[BaseFullCache]:
        """The user's caches of many entries, which have locks of their own."""
        caches = [part.discipline.cache for part in self._parts]
        return [cache for cache in caches if isinstance(cache, BaseFullCache)]

    @contextmanager
    def borrow(self, use_caches: bool, is_cold: bool) -> Iterator[None]:
        """Get the discipline ready for runs, then give it back as it was.

        Args:
            use_caches: Whether the user's caches may be read and filled.
            is_cold: Whether to reset the first guesses of the MDAs after these runs.
        """
        disciplines = [part.discipline for part in self._parts]
        caches = [discipline.cache for discipline in disciplines]
        self._guesses = [
            (mda, dict(mda.io.input_grammar.defaults))
            for mda in filter(finds_defaults, disciplines)
        ]
        try:
            for part in self._parts:
                part.discipline.cache = part.choose_cache(use_caches)
            self._reset_statuses()
            yield
        finally:
            for discipline, cache in zip(disciplines, caches):
                discipline.cache = cache
            self._reset_statuses()
            if is_cold:
                self._forget_guesses()

    def _reset_statuses(self) -> None:
        """Let the disciplines run again after an error or an interruption."""
        for part in self._parts:
            owner = part.discipline
            for process in (owner, getattr(owner, "scenario", None)):
                status = getattr(process, "execution_status", None)
                if status is not None and status.value != ExecutionStatus.Status.DONE:
                    status.value = ExecutionStatus.Status.DONE

    def _forget_guesses(self) -> None:
        for mda, defaults in self._guesses:
            mda.io.input_grammar.defaults = defaults
            mda.settings.initialize_defaults = True
        for part in self._parts:
            forget_warm_start(part.discipline)
            if part.is_warm:
                part.cache.clear()

    def prepare(self, is_cold: bool) -> None:
        """Clear the outer caches, so that the next run executes the parts that it is made of."""
        if is_cold:
            self._forget_guesses()
        for part in self._parts:
            is_outer = part.is_composite or part is self._parts[0]
            if is_outer and part.discipline.cache is part.cache and not part.is_warm:
                part.cache.clear()

    def forget(self) -> None:
        """Clear the warm starts and the stand-in caches, which may hold a failed run's NaN."""
        self._forget_guesses()
        for part in self._parts:
            part.cache.clear()
