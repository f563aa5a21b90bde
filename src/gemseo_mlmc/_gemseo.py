"""Every use of GEMSEO's private attributes, and all that differs between its versions."""

from __future__ import annotations

from typing import Any

from gemseo.core.discipline.base_discipline import BaseDiscipline
from gemseo.scenarios.base_scenario import BaseScenario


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
    found, seen = [discipline], {id(discipline)}
    for owner in found:
        for part in list_parts(owner):
            if id(part) not in seen:
                seen.add(id(part))
                found.append(part)
    return found
