"""A table of a study file, which names its place in every error."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from pydantic import ValidationError

from gemseo_mlmc._messages import describe_unknown

_SYNONYMS = {
    "algorithm": "algo_name method",
    "budget": "samples n_samples n_runs",
    "categories": "categorical choices labels",
    "chances": "probabilities weights",
    "command": "cmd executable program",
    "cov": "cv",
    "formula": "expression derived",
    "grid": "times axes",
    "inputs": "variables parameters",
    "jobs": "n_processes workers",
    "law": "distribution dist type",
    "levels": "models",
    "limits": "constraints",
    "maximum": "max upper upper_bound high above",
    "mean": "mu average",
    "measured": "file data",
    "minimum": "min lower lower_bound low below",
    "outputs": "responses results",
    "pattern": "regex",
    "risk": "probability",
    "start": "initial value",
    "std": "sigma sd stdev standard_deviation deviation variance",
}
"""What other tools call a key. They serve as hints alone: a key has one name."""

_ELSEWHERE = {
    "minimum maximum min max limit threshold": "A limit on an output goes in [limits].",
    "prob thresh greater order std_factor": "It goes in statistic_arguments = { ... }.",
    "cores memory partition slurm": "It goes in [slurm] or [slurm.levels.NAME].",
    "nodes ntasks account qos": 'In [slurm], write as in options = ["--nodes=2"].',
    "store": "The store has the name of the study file.",
    "study settings": "The settings go at the top of the file, under no [table].",
}


class Kind(NamedTuple):
    """What a key takes."""

    words: str
    test: Callable[[Any], bool]

    def __or__(self, other: Kind) -> Kind:
        words = f"{self.words} or {other.words}"
        return Kind(words, lambda x: self.test(x) or other.test(x))


def list_of(kind: Kind, words: str) -> Kind:
    """Return the kind of a list that is not empty."""
    return Kind(words, lambda x: type(x) is list and bool(x) and all(map(kind.test, x)))


def table_of(kind: Kind, words: str) -> Kind:
    """Return the kind of a table whose values are alike."""
    return Kind(words, lambda x: type(x) is dict and all(map(kind.test, x.values())))


NUMBER = Kind("a number", lambda x: type(x) in (int, float) and math.isfinite(x))
POSITIVE = Kind("a positive number", lambda x: NUMBER.test(x) and x > 0)
COUNT = Kind("a positive whole number", lambda x: type(x) is int and x > 0)
CHANCE = Kind("a probability between 0 and 1", lambda x: NUMBER.test(x) and 0 < x < 1)
FLAG = Kind("true or false", lambda x: type(x) is bool)
TEXT = Kind("a text in quotes", lambda x: type(x) is str)
TABLE = Kind("a table, as { key = value }", lambda x: type(x) is dict)
NUMBERS = list_of(NUMBER, "a list of numbers")
TEXTS = list_of(TEXT, "a list of texts")

REQUIRED: Any = object()


def _suggest(key: str, keys: Sequence[str], advice: str) -> str:
    """Return the message for an unknown key: the one that was meant, or where it goes."""
    near = [k for k in keys if key.lower() in _SYNONYMS.get(k, "").split()]
    if near := near or get_close_matches(key.lower(), keys, 1, 0.75):
        return f'The key "{key}" is unknown. Did you mean "{near[0]}"?'
    for names, place in _ELSEWHERE.items():
        if key in names.split():
            return f'The key "{key}" is unknown here. {place}'
    return f"{describe_unknown('key', key, keys)} {advice}".strip()


def _explain(error: Exception) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    first = error.errors()[0]
    if first["type"] == "value_error":
        return first["msg"].removeprefix("Value error, ")
    reason = first["msg"].removeprefix("Input ")
    return f'"{first["loc"][0]}" {reason}; got {_show(first["input"])}.'


def _show(value: Any) -> str:
    return f"{json.dumps(value, ensure_ascii=False, default=str):.100}"


class Section:
    """A table, from which keys are read with their kinds.

    Args:
        values: Its keys and their values.
        place: What errors call it; nothing for the top of the file.
        directory: Where its relative paths start.
        top_keys: The keys of the top of the file, which are easily put under a table.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        place: str,
        directory: Path,
        top_keys: Iterable[str],
    ) -> None:
        self.values, self.place, self.directory = dict(values), place, directory
        self.top_keys = list(top_keys)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def fail(self, message: str) -> NoReturn:
        """Raise an error that starts with this place."""
        start = f"In {self.place}: " * bool(self.place)
        raise ValueError(start + message) from None

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Give this place to the errors of what is built from the table."""
        try:
            yield
        except (OSError, TypeError, ValueError) as error:
            self.fail(_explain(error))

    def refuse_top_key(self, key: str) -> None:
        """Refuse a key that belongs at the top of the file."""
        if self.place and key in self.top_keys:
            self.fail(
                f'"{key}" belongs at the top of the file, above the first [table].'
            )

    def allow(self, *keys: str, advice: str = "") -> None:
        """Refuse any other key, with some advice for one that is like none of these."""
        for key in self:
            if key not in keys:
                if not get_close_matches(key, keys, 1, 0.85):
                    self.refuse_top_key(key)
                self.fail(_suggest(key, keys, advice))

    def get(self, key: str, kind: Kind, default: Any = None) -> Any:
        """Return the value of a key, which must be there if the default is ``REQUIRED``."""
        if key not in self:
            if default is REQUIRED:
                self.fail(f'The key "{key}" is missing: give {kind.words}.')
            return default
        if not kind.test(value := self.values[key]):
            if kind is TABLE:
                self.refuse_top_key(key)
            self.fail(f'"{key}" must be {kind.words}; got {_show(value)}.')
        return value

    def pick(self, **kinds: Kind) -> dict[str, Any]:
        """Return those of some keys that are given."""
        return {key: self.get(key, kind) for key, kind in kinds.items() if key in self}

    def choose(self, *keys: str) -> str:
        """Return the one that is given among keys that exclude one another."""
        given = [key for key in keys if key in self]
        if len(given) != 1:
            names = " or ".join(f'"{key}"' for key in given or keys)
            self.fail(f"Give {names}{', not both' * bool(given)}.")
        return given[0]

    def wrap(self, values: Mapping[str, Any], place: str) -> Section:
        """Return another table of the same file."""
        return Section(values, place, self.directory, self.top_keys)

    def open(self, key: str) -> Section:
        """Return the table under a key, which is empty if there is none."""
        place = f"{self.place}.{key}" if self.place else key
        return self.wrap(self.get(key, TABLE, {}), place)

    def find_file(self, name: str) -> Path:
        """Return the path of a file that must exist."""
        path = self.directory / Path(name).expanduser()
        if not name.isprintable():
            self.fail(f"Write the path {_show(name)} with / in place of backslashes.")
        if not path.exists():
            files = [x.name for x in path.parent.glob("*") if x.is_file()]
            near = get_close_matches(path.name, files, 1)
            hint = f' Did you mean "{near[0]}"?' if near else ""
            self.fail(f'The file "{name}" does not exist in "{self.directory}".{hint}')
        return path

    def find_files(self, value: Any) -> Any:
        """Return a value with each text in it as the path of a file."""
        if isinstance(value, dict):
            return {key: self.find_files(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(self.find_files, value))
        return self.find_file(value) if isinstance(value, str) else value
