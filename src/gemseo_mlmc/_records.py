"""Typed records, from the JSON that a store keeps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

Record = TypeVar("Record")


def restore_record(kind: type[Record], entries: Mapping[str, Any]) -> Record:
    """Return a dataclass from its fields by name, less those that only earlier releases had."""
    names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in entries.items() if name in names})
