"""Sentences, tables and pictures, as text for a terminal and as an HTML page."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from textwrap import fill
from typing import Any

from jinja2 import Environment, PackageLoader
from prettytable import PrettyTable


@dataclass(frozen=True)
class Table:
    """Rows of text, whose first columns are names and the others figures."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_names: int = 1

    shares: Sequence[float] = ()
    """A number from 0 to 1 for each row, which HTML draws as a bar after the names."""

    def __str__(self) -> str:
        table = PrettyTable(list(self.columns), align="r")
        table.add_rows([list(row) for row in self.rows])
        for column in self.columns[: self.n_names]:
            table.align[column] = "l"
        return str(table)


class Headline(str):
    """A sentence that answers the question."""


@dataclass(frozen=True)
class Callout:
    """A sentence that stands out."""

    kind: str
    """``"warning"``, ``"limit"`` or a verdict."""

    text: str

    def __str__(self) -> str:
        return f"{self.kind.capitalize()}: {self.text}"


def caution(text: str) -> Callout:
    """Return a warning."""
    return Callout("warning", text)


@dataclass(frozen=True)
class Picture:
    """A drawing, which only HTML shows."""

    source: str
    caption: str


Block = str | Callout | Table | Picture
"""A part of a document; an empty text is left out."""

Sections = Mapping[str, Sequence[Block]]
"""Blocks by heading; a section with nothing to say is left out."""


@cache
def _load_templates() -> Environment:
    loader = PackageLoader("gemseo_mlmc.results.report", ".")
    environment = Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.tests["a"] = lambda block, kind: type(block).__name__ == kind
    return environment


def create_html(title: str, front: Sections, details: Sections) -> str:
    """Return a page with no script and no link, whose details print from its second sheet."""
    page = _load_templates().get_template("page.html")
    return page.render(title=title, front=front, details=details)


class Document:
    """Text that shows well in a terminal and in a notebook."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks = [block for block in blocks if block]

    def __repr__(self) -> str:
        return "\n".join(
            str(block)
            if isinstance(block, Table)
            else fill(str(block), 88, break_on_hyphens=False)
            for block in self._blocks
        )

    def _repr_html_(self) -> str:
        macros: Any = _load_templates().get_template("blocks.html").module
        # These classes keep MathJax away from a name with dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{macros.render(self._blocks)}</div>'
