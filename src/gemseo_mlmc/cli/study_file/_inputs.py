"""The tables ``[inputs]`` and ``[correlations]``."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc.cli.study_file._laws import (
    LAW_KEYS,
    read_bounds,
    read_discrete,
    read_law,
)
from gemseo_mlmc.cli.study_file._section import (
    COUNT,
    NUMBER,
    NUMBERS,
    TABLE,
    TEXT,
    TEXTS,
    Section,
    list_of,
    table_of,
)
from gemseo_mlmc.inputs._declarations import Categorical, Measured

WORDS = "unit", "label"
"""The keys that any variable takes."""

_KINDS = "law", "measured", "categories", "values", "value"
_NUMERIC = re.compile(r"\s*[-+]?\.?\d[\d.,]*([eEdD][-+]?\d+)?(\s+\S+)?\s*")


@dataclass
class Words:
    """How to write the variables, by name."""

    units: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)

    def read(self, section: Section, *names: str) -> None:
        """Take the unit and the label of a table's variable, or a list for several."""
        for key, words in zip(WORDS, (self.units, self.labels)):
            given = section.get(key, TEXT if len(names) == 1 else TEXT | TEXTS, [])
            texts = [given] * len(names) if isinstance(given, str) else given
            if len(texts) not in (0, len(names)):
                section.fail(
                    f'"{key}" must have a text for each of the {len(names)} names.'
                )
            words.update({name: text for name, text in zip(names, texts) if text})


def _read_measured(section: Section) -> Measured:
    section.allow("measured", "law", "column", "minimum", "maximum", *WORDS)
    rows = list_of(NUMBERS, "a list of rows")
    values = section.find_files(section.get("measured", TEXT | NUMBERS | rows))
    bounds = read_bounds(section)
    return Measured(
        values,
        bounds=None if bounds == (None, None) else bounds,
        **section.pick(law=TEXT | TEXTS, column=TEXT | TEXTS),
    )


def _read_constant(section: Section, key: str) -> Any:
    value = section.get(key, NUMBER | TEXT | NUMBERS | TABLE)
    if isinstance(value, list):
        section.fail(
            f'"{key}" is a list. Write {{ law = "uniform", minimum = ..., maximum = ... }} '
            "for a range, { values = [...] } for a choice, or { measured = [...] }."
        )
    if isinstance(value, str) and _NUMERIC.fullmatch(value):
        section.fail(
            f'"{key}" is the text "{value}". Write a number with no quotes, or as '
            '{ value = 9.81, unit = "m/s2" }.'
        )
    if isinstance(value, str) and re.search(r"\.(csv|tsv|txt|xlsx?)$|\(.*\)", value):
        section.fail(
            f'"{key}" would be the constant text "{value}". Write {{ measured = "file.csv" }} '
            'or { law = "normal", mean = ..., std = ... }, or else { categories = [...] }.'
        )
    return value


def _read_input(section: Section) -> Any:
    if "measured" in section:
        return _read_measured(section)
    if not any(key in section for key in _KINDS):
        section.allow(*_KINDS, *LAW_KEYS, "cov", "chances", "size", *WORDS)
    kind = section.choose(*_KINDS)
    if kind == "law":
        section.get("law", TEXT)
        law = read_law(section, ("law", "size", *WORDS))
        return [law] * section.get("size", COUNT) if "size" in section else law
    section.allow(kind, *["chances"] * (kind == "values"), *WORDS)
    if kind == "values":
        return read_discrete(section)
    if kind == "value":
        section.get("value", NUMBER | TEXT)
        return _read_constant(section, "value")
    cases = section.get(
        kind, TEXTS | table_of(NUMBER, "a table, as { dry = 0.8, wet = 0.2 }")
    )
    with section.blame():
        return Categorical(cases)


@interruptible()
def read_inputs(section: Section, words: Words) -> dict[Any, Any]:
    """Return the laws, as :func:`.create_uncertain_space` takes them."""
    laws = {}
    for key in section:
        names = [name.strip() for name in key.split(",")]
        if TABLE.test(section.values[key]):
            entry = section.open(key)
            if len(names) > 1 and "measured" not in entry:
                entry.fail('Only inputs that are "measured" together can share a line.')
            law = _read_input(entry)
            words.read(entry, *names)
        else:
            law = _read_constant(section, key)
        laws[tuple(names) if len(names) > 1 else key] = law
    return laws


def read_correlations(section: Section) -> dict[tuple[str, str], float] | None:
    """Return the correlation of each pair."""
    pairs = {}
    for first in section:
        if not TABLE.test(section.values[first]):
            section.refuse_top_key(first)
            section.fail(f'"{first}" must name two inputs, as in load.area = 0.4.')
        others = section.open(first)
        pairs.update({(first, other): others.get(other, NUMBER) for other in others})
    return pairs or None
