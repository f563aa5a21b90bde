"""The base of the pydantic models of users' keys, and the one formatter of their errors."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError, core_schema

from gemseo_mlmc._messages import describe_unknown


@dataclass(frozen=True)
class Expected:
    """An annotation that describes a type to the user, and leaves a valid value as it is.

    It replaces pydantic's errors, of which a union has one for each member, by one.
    """

    description: str

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_wrap_validator_function(self._check, handler(source))

    def _check(self, value: Any, validate: Callable[[Any], Any]) -> Any:
        try:
            validate(value)
        except ValidationError:
            context = {"description": self.description}
            raise PydanticCustomError(
                "kind", "must be {description}", context
            ) from None
        return value


Number = Annotated[float, Field(allow_inf_nan=False), Expected("a number")]
Positive = Annotated[float, Field(gt=0, lt=float("inf")), Expected("a positive number")]
Count = Annotated[int, Field(gt=0), Expected("a positive whole number")]
String = Annotated[str, Expected("a text in quotes")]


class Schema(BaseModel):
    """A table of keys, which refuses unknown keys and converts no value."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    advice: ClassVar[str] = ""
    """What to add to the error for an unknown key that resembles no known one."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            raise PydanticCustomError("kind", "must be a table, as { key = value }")
        fields = {field.alias or key: field for key, field in cls.model_fields.items()}
        for key in values:
            if key not in fields:
                context = {"key": key, "keys": list(fields), "advice": cls.advice}
                raise PydanticCustomError("unknown_key", "is unknown", context)
        for key, field in fields.items():
            if field.is_required() and key not in values:
                expected = field.metadata[-1].description
                raise ValueError(f'The key "{key}" is missing: give {expected}.')
        return dict(values)

    def get_given(self, schema: type[Schema] | None = None) -> dict[str, Any]:
        """Return the keys that the user gave, or only those that a base class declares."""
        return {
            field.alias or key: getattr(self, key)
            for key, field in (schema or type(self)).model_fields.items()
            if key in self.model_fields_set
        }

    def choose(self, *keys: str) -> str:
        """Return the one key that is given among keys that exclude one another."""
        given = [key for key in keys if key in self.model_fields_set]
        if len(given) == 1:
            return given[0]
        names = " or ".join(f'"{key}"' for key in given or keys)
        raise ValueError(f"Give {names}, not both." if given else f"Give {names}.")


class LocatedError(ValueError):
    """A mistake in a table. Its arguments are the keys that lead there, and a sentence."""

    def __str__(self) -> str:
        place, reason = self.args
        return f"In {'.'.join(map(str, place))}: {reason}" if place else reason


def show_value(value: Any) -> str:
    """Return a value as a study file would write it, cut to 100 characters."""
    return f"{json.dumps(value, ensure_ascii=False, default=str):.100}"


def describe_unknown_key(key: str, keys: Sequence[str], advice: str) -> str:
    """Return the message for an unknown key, with the nearest known one."""
    return f"{describe_unknown('key', key, keys)} {advice}".strip()


def _format(
    error: ValidationError, describe_key: Callable[..., str]
) -> tuple[Sequence[Any], str]:
    """Return the place of a validation's first error, and a sentence on it."""
    first = error.errors()[0]
    place = first["loc"]
    if first["type"] == "unknown_key":
        return place, describe_key(**first["ctx"])
    if first["type"] == "value_error":
        return place, str(first["ctx"]["error"])
    # The settings of an algorithm add the members of a union to the place of their key.
    depth = len(place) - 1 if first["type"] == "kind" else 0
    subject = f'"{place[depth]}"' if place else "It"
    reason = first["msg"].removeprefix("Input ")
    return place[:depth], f"{subject} {reason}; got {show_value(first['input'])}."


@contextmanager
def locate_errors(
    *place: str, describe_key: Callable[..., str] = describe_unknown_key
) -> Iterator[None]:
    """Raise the errors of a block as one sentence that starts with their place.

    Args:
        *place: The keys that lead to the table. Those of nested blocks follow them.
        describe_key: What writes the message for an unknown key.
    """
    try:
        yield
    except (OSError, TypeError, ValueError) as error:
        if isinstance(error, ValidationError):
            inner, reason = _format(error, describe_key)
        elif isinstance(error, LocatedError):
            inner, reason = error.args
        else:
            inner = ()
            reason = str(error)
        raise LocatedError((*place, *inner), reason) from None
