"""What is read or set through the private attributes of GEMSEO's disciplines."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any

from gemseo.core.discipline import Discipline
from gemseo.core.discipline.base_discipline import BaseDiscipline

from gemseo_mlmc._gemseo._names import (
    IS_GEMSEO_6,
    BaseFullCache,
    BaseMDA,
    BaseMDASolver,
    BaseNameGenerator,
    BaseScenario,
    ExecutionStatistics,
    FilteringDiscipline,
    MDOWarmStartedChain,
    RemappingDiscipline,
    SimpleCache,
    namespaces_separator,
    translate,
)


def list_parts(owner: Any) -> list[BaseDiscipline]:
    """Return the disciplines that a chain, an MDA, a wrapper or an adapter holds.

    GEMSEO has no common name for them, and a user's wrapper has its own.
    """
    parts = []
    for value in vars(owner).values():
        items = value.values() if isinstance(value, dict) else value
        for item in items if isinstance(value, (dict, list, tuple)) else [value]:
            # Checking an instance against an abstract class is slow.
            classes = type(item).__mro__
            if BaseDiscipline in classes:
                parts.append(item)
            elif BaseScenario in classes:
                parts += [*item.disciplines, *list_parts(item.formulation)]
    return parts


def list_disciplines(discipline: BaseDiscipline) -> list[BaseDiscipline]:
    """Return a discipline, then all that it is made of, at any depth."""
    found = [discipline]
    seen = {id(discipline)}
    for owner in found:
        for part in list_parts(owner):
            if id(part) not in seen:
                seen.add(id(part))
                found.append(part)
    return found


def get_adapted_discipline(function: Any) -> BaseDiscipline | None:
    """Return the discipline that a function of a scenario runs, if there is one."""
    adapter = getattr(function, "discipline_adapter", None)
    return None if adapter is None else adapter._DisciplineAdapter__discipline


def drop_namespace(name: str) -> str:
    """Return a variable's name as the discipline's own code knows it."""
    return name.rsplit(namespaces_separator, 1)[-1]


def _computes_jacobian(part: BaseDiscipline) -> bool:
    return (
        isinstance(part, Discipline)
        and type(part)._compute_jacobian is not Discipline._compute_jacobian
        and part.linearization_mode not in set(Discipline.ApproximationMode)
        # The first refuses; the others ask their discipline for the wrong blocks.
        and not isinstance(
            part, (MDOWarmStartedChain, FilteringDiscipline, RemappingDiscipline)
        )
        and getattr(part, "_ArrayBasedFunctionDiscipline__jac_function", 1) is not None
        # GEMSEO does not put the namespaces on the blocks that a discipline computes.
        and not part.io.input_grammar.to_namespaced
        and not part.io.output_grammar.to_namespaced
    )


def has_jacobian(model: object) -> bool:
    """Tell whether a model, and all that it is made of, has an analytic Jacobian."""
    return isinstance(model, BaseDiscipline) and all(
        map(_computes_jacobian, list_disciplines(model))
    )


@contextmanager
def differentiating(
    discipline: Discipline, input_names: Sequence[str], output_names: Sequence[str]
) -> Iterator[None]:
    """Select blocks of the Jacobian, then give the discipline its own selection back."""
    inputs = discipline._differentiated_input_names
    outputs = discipline._differentiated_output_names
    try:
        discipline.add_differentiated_inputs(input_names)
        discipline.add_differentiated_outputs(output_names)
        yield
    finally:
        discipline._differentiated_input_names = inputs
        discipline._differentiated_output_names = outputs


def get_local_data(discipline: BaseDiscipline) -> Mapping[str, Any]:
    """Return the inputs and the outputs of the current or last run."""
    return discipline.io.data if IS_GEMSEO_6 else discipline.io.get_merged_data()


def forget_last_run(part: BaseDiscipline) -> None:
    """Clear a discipline's data and an MDA's iteration count, before the next run."""
    if IS_GEMSEO_6:
        part.io.data = {}
    else:
        part.io.initialize({}, validate=False)
    if isinstance(part, BaseMDA):
        part._current_iter = 0


def has_iterated(mda: BaseMDA) -> bool:
    """Tell whether an MDA has iterated in this process since :func:`forget_last_run`."""
    return mda._current_iter > 0


def get_coupling_names(mda: BaseMDASolver) -> Sequence[str]:
    """Return the variables that an MDA solves for."""
    return mda._resolved_variable_names


def forget_warm_start(part: BaseDiscipline) -> None:
    """Have a warm-started chain start from its defaults again."""
    if isinstance(part, MDOWarmStartedChain):
        setattr(part, translate("_warm_start_variable_name_to_value"), {})


def lock_cache(cache: Any) -> AbstractContextManager[Any]:
    """Return what keeps other threads out of a cache.

    GEMSEO 7 takes no lock in the main process, where a thread could then write its
    outputs in the entry of another.
    """
    return nullcontext() if IS_GEMSEO_6 else getattr(cache, "_lock", nullcontext())


class _Count:
    """A stand-in for ``multiprocessing.Value``, with no lock, for a single thread."""

    value = 0

    def get_lock(self) -> nullcontext[None]:
        return nullcontext()


class _LocalStatistics(ExecutionStatistics):
    """Execution statistics with no semaphore, which a killed worker would leak."""

    def _init_shared_memory_attrs_before(self) -> None:
        for name in ("duration", "n_executions", "n_linearizations"):
            setattr(self, f"_ExecutionStatistics__{name}", _Count())


def accepts(discipline: BaseDiscipline, name: str, value: Any) -> bool:
    """Tell whether an input's grammar takes a value, without the error that GEMSEO logs."""
    grammar = discipline.io.input_grammar.copy()
    grammar.restrict_to([name])
    return bool(grammar._validate({name: value}, SimpleNamespace(add=lambda *_: None)))


def reduce_for_worker(obj: Any) -> tuple[Any, ...] | None:
    """Return how to pickle an object of GEMSEO's that must not travel as it is."""
    classes = type(obj).__mro__
    if BaseFullCache in classes:
        # Copies of a file cache would write over one another's entries.
        return SimpleCache, ()
    if ExecutionStatistics in classes:
        return _LocalStatistics, (obj._ExecutionStatistics__name,)
    if BaseNameGenerator in classes:
        # Run directories are numbered under a lock that cannot travel, and copies that
        # counted on their own would write in one another's directories.
        state = obj.__getstate__()
        if state.pop("_BaseNameGenerator__lock", None) is not None:
            state[translate("_BaseNameGenerator__naming")] = (
                BaseNameGenerator.Naming.UUID
            )
        return object.__new__, (type(obj),), state
    return None
