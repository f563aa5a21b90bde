"""What the tables of a study file share: types, hints on unknown keys, and paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, model_validator

from gemseo_mlmc.execution._validation import (
    Expected,
    Number,
    Schema,
    String,
    describe_unknown_key,
    locate_errors,
    show_value,
)
from gemseo_mlmc.samplers._settings import BaseSurrogateSettings

Flag = Annotated[bool, Expected("true or false")]
Numbers = Annotated[list[Number], Field(min_length=1), Expected("a list of numbers")]
Strings = Annotated[list[str], Field(min_length=1), Expected("a list of texts")]
StringOrList = Annotated[str | Strings, Expected("a text in quotes or a list of texts")]
AnyTable = Annotated[dict[str, Any], Expected("a table, as { key = value }")]

_NOT_IN_A_FILE = {
    *("axes", "units", "derived", "store", "executor", "n_processes"),
    *("enable_progress_bar", "step_surrogates"),
}
"""The settings that come from the tables, or that only Python can give."""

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


def list_settings(model: Any) -> list[str]:
    """Return those of an algorithm's settings that the top of a file can give."""
    return [name for name in model.model_fields if name not in _NOT_IN_A_FILE]


_TOP_KEYS = "title", "algorithm", "jobs", *list_settings(BaseSurrogateSettings)
_MISPLACED = '"{}" belongs at the top of the file, above the first [table].'


def refuse_top_keys(table: Mapping[str, Any]) -> None:
    """Refuse a setting that was written under a table, where TOML makes it an entry."""
    for key, value in table.items():
        if key in _TOP_KEYS and not isinstance(value, dict):
            raise ValueError(_MISPLACED.format(key))


def _describe_key(key: str, keys: Sequence[str], advice: str) -> str:
    """Return the message for an unknown key: the key that was meant, or where it goes."""
    is_under_table = "title" not in keys
    if (
        is_under_table
        and key in _TOP_KEYS
        and not get_close_matches(key, keys, 1, 0.85)
    ):
        return _MISPLACED.format(key)
    synonyms = [k for k in keys if key.lower() in _SYNONYMS.get(k, "").split()]
    if near := synonyms or get_close_matches(key.lower(), keys, 1, 0.75):
        return f'The key "{key}" is unknown. Did you mean "{near[0]}"?'
    for names, place in _ELSEWHERE.items():
        if key in names.split():
            return f'The key "{key}" is unknown here. {place}'
    return describe_unknown_key(key, keys, advice)


def within(*place: str) -> AbstractContextManager[None]:
    """Return a context whose errors name a table of the file, with the hints above."""
    return locate_errors(*place, describe_key=_describe_key)


def find_files(value: Any, directory: Path) -> Any:
    """Return a text, or each text of a list or a table, as the path of an existing file."""
    if isinstance(value, dict):
        return {key: find_files(item, directory) for key, item in value.items()}
    if isinstance(value, list):
        return [find_files(item, directory) for item in value]
    if not isinstance(value, str):
        return value
    if not value.isprintable():
        msg = f"Write the path {show_value(value)} with / in place of backslashes."
        raise ValueError(msg)
    path = directory / Path(value).expanduser()
    if not path.exists():
        files = [other.name for other in path.parent.glob("*") if other.is_file()]
        near = get_close_matches(path.name, files, 1)
        hint = f' Did you mean "{near[0]}"?' if near else ""
        raise ValueError(f'The file "{value}" does not exist in "{directory}".{hint}')
    return path


class Bounded(Schema):
    """A table that may have a lower and an upper bound."""

    minimum: Number | None = None
    maximum: Number | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Bounded:
        low = self.minimum
        high = self.maximum
        if low is not None and high is not None and low >= high:
            msg = f'"minimum" must be below "maximum"; got {low:g} and {high:g}.'
            raise ValueError(msg)
        return self


class Variable(Schema):
    """The keys that any input, output, design variable or grid takes."""

    unit: String = ""
    label: String = ""


@dataclass
class Words:
    """The units and the labels of the variables, by name."""

    units: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)

    def add(self, table: Variable, *names: str) -> None:
        """Take the unit and the label of a table; several names may have a list of each."""
        for key, words in (("unit", self.units), ("label", self.labels)):
            given = getattr(table, key)
            texts = [given] * len(names) if isinstance(given, str) else given
            if len(texts) != len(names):
                msg = f'"{key}" must have a text for each of the {len(names)} names.'
                raise ValueError(msg)
            words.update({name: text for name, text in zip(names, texts) if text})
