"""Whether the MDAs of a discipline converged: GEMSEO only logs that they did not."""

from __future__ import annotations

import math

import numpy as np
from gemseo.core.discipline.base_discipline import BaseDiscipline
from gemseo.mda.quasi_newton import MDAQuasiNewton

from gemseo_mlmc._gemseo import (
    BaseMDA,
    BaseMDASolver,
    MDASequential,
    drop_namespace,
    forget_last_run,
    get_attribute,
    get_coupling_names,
    get_local_data,
    has_iterated,
    list_disciplines,
    list_parts,
)

_ROUND_OFF = 1e-14
"""No iteration can bring a residual below this fraction of the couplings."""

_SCIPY_SLACK = 10
"""SciPy's root finders stop on their step, or on a residual in a scale of their own."""


class ConvergenceError(RuntimeError):
    """An MDA stopped above its tolerance."""


def is_residual(name: str) -> bool:
    """Tell whether an output is the norm of an MDA's residual."""
    return drop_namespace(name) == get_attribute(
        BaseMDA, "normalized_residual_norm_name"
    )


def _measure(mda: BaseMDASolver) -> tuple[float, float]:
    """Return the residual of an MDA that has just iterated, and its tolerance."""
    tolerance = mda.settings.tolerance
    norm = float(np.linalg.norm(mda.get_current_resolved_residual_vector()))
    size = float(np.linalg.norm(mda.get_current_resolved_variables_vector()))
    if isinstance(mda, MDAQuasiNewton):
        # Its own figure is relative to the last residual of its first run: it starts at 1.
        defaults = mda.io.input_grammar.defaults
        guesses = [
            float(np.linalg.norm(defaults.get(k, 0))) for k in get_coupling_names(mda)
        ]
        # The tolerance of this method alone is absolute.
        scale = max(size, *guesses, float(mda.settings.method == "df-sane")) or 1.0
        return norm / scale, max(_SCIPY_SLACK * tolerance, _ROUND_OFF)
    # The scale is the first residual of the first run, which may be next to nothing.
    is_exact = norm <= _ROUND_OFF * size < math.inf
    residual = get_attribute(mda, "normalized_residual_norm")
    return 0.0 if is_exact else residual, tolerance


class ConvergenceCheck:
    """The MDAs of a discipline, at any depth.

    Only the last run of each counts: an inner MDA may stop short while the outer one is
    still far from its solution.
    """

    def __init__(
        self, discipline: BaseDiscipline, owners: tuple[int, ...] = ()
    ) -> None:
        self._discipline = discipline
        self._solvers = _list_solvers(discipline)
        # A part may point back to one of its owners.
        owners = (*owners, id(discipline))
        parts = {id(part): part for part in list_parts(discipline)}
        self._checks = [
            ConvergenceCheck(part, owners)
            for key, part in parts.items()
            if key not in owners and _list_solvers(part)
        ]

    def prepare(self) -> None:
        """Call this before a run, to tell afterwards which MDAs took part in it."""
        if self._solvers:
            forget_last_run(self._discipline)
            for check in self._checks:
                check.prepare()

    def verify(self) -> bool:
        """Raise if an MDA did not converge; tell whether any was seen to run."""
        owner = self._discipline
        checks = self._checks
        if not self._solvers or not (data := get_local_data(owner)):
            return False
        names = filter(is_residual, owner.io.output_grammar)
        reported = [float(data[k][-1].real) for k in names if k in data]
        if isinstance(owner, MDASequential):
            # Its first MDAs only prepare the last one that runs.
            stages = [mda for mda in owner.mda_sequence if get_local_data(mda)]
            checks = [c for c in checks if c._discipline not in stages[:-1]]
        is_seen = sum(check.verify() for check in checks) > 0
        if isinstance(owner, BaseMDASolver):
            if not get_coupling_names(owner):
                return True
            if has_iterated(owner):
                self._compare(*_measure(owner))
                return True
            if owner.settings.max_mda_iter == 0:
                self._fail("it makes no iteration, as its max_mda_iter is 0")
        elif is_seen:
            return True
        # The run came from a cache or another process: its outputs are all we have.
        if not reported or _has_quasi_newton(self._solvers):
            return False
        tolerances = [mda.settings.tolerance for mda in self._solvers]
        self._compare(max(reported), math.hypot(*tolerances))
        return True

    def _compare(self, residual: float, tolerance: float) -> None:
        if not residual <= tolerance:
            self._fail(f"its residual is {residual:.3g}, above {tolerance:.3g}")

    def _fail(self, reason: str) -> None:
        msg = (
            f'The MDA "{self._discipline.name}" did not converge: {reason}. Raise its '
            "max_mda_iter, or keep such runs with Level(..., accept_unconverged=True)."
        )
        raise ConvergenceError(msg)


def _list_solvers(discipline: BaseDiscipline) -> list[BaseMDASolver]:
    return [d for d in list_disciplines(discipline) if isinstance(d, BaseMDASolver)]


def _has_quasi_newton(solvers: list[BaseMDASolver]) -> bool:
    return any(isinstance(mda, MDAQuasiNewton) for mda in solvers)


def hides_convergence(discipline: BaseDiscipline) -> bool:
    """Tell whether a discipline's outputs alone cannot show that its MDAs converged."""
    solvers = _list_solvers(discipline)
    if not solvers:
        return False
    if _has_quasi_newton(solvers) or not any(
        map(is_residual, discipline.io.output_grammar)
    ):
        return True
    # Several MDAs write over one another's residual, unless one sums them up.
    return len(solvers) > 1 and not (
        isinstance(discipline, BaseMDA)
        and not any(map(_list_solvers, discipline.disciplines))
    )
