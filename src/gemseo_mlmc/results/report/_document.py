"""Sentences and tables, as text for a terminal and as HTML."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
from prettytable import PrettyTable


def format_number(value: float, error: float) -> str:
    """Write a number down to the second digit of its error."""
    # An error as small as round-off tells of no digit.
    if not 0 < 1e-13 * abs(value) < error < np.inf:
        return f"{value:.6g}"
    order = np.floor(np.log10(abs(value)))
    digits = order - np.floor(np.log10(error)) + 2
    floor = 2 if abs(value) >= 1e6 else max(order + 1, 2)
    text = f"{value:#.{int(np.clip(digits, floor, 16))}g}"
    return text.rstrip(".")


def format_answer(value: float, error: float, lower: float, upper: float) -> str:
    """Write a value and its interval as a phrase."""
    texts = [format_number(number, error) for number in (value, lower, upper)]
    if texts[1] == texts[2]:
        return texts[0]
    return "{}, between {} and {} (95%)".format(*texts)


def enumerate_words(words: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


@dataclass(frozen=True)
class Table:
    """Rows of text, whose first columns are names and the others figures."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_names: int = 1

    def __str__(self) -> str:
        table = PrettyTable(list(self.columns), align="r")
        table.add_rows([list(row) for row in self.rows])
        for column in self.columns[: self.n_names]:
            table.align[column] = "l"
        return str(table)

    def to_html(self) -> str:
        """Return the table, with every cell escaped."""

        def render(cells: Sequence[str], tag: str) -> str:
            sides = ["left"] * self.n_names + ["right"] * len(cells)
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                    for cell, side in zip(cells, sides)
                )
            )

        body = "".join(render(row, "td") for row in self.rows)
        head = render(self.columns, "th")
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


class Headline(str):
    """The sentence that answers the question."""


class Caution(str):
    """A warning."""


@dataclass(frozen=True)
class Picture:
    """A drawing, which only HTML shows."""

    source: str
    description: str


Block = str | Table | Picture


def to_html(blocks: Iterable[Block]) -> str:
    """Return blocks as HTML, with every name escaped."""

    def render(block: Block) -> str:
        if isinstance(block, Table):
            return block.to_html()
        if isinstance(block, Picture):
            return f'<img src="{block.source}" alt="{escape(block.description)}">'
        if isinstance(block, Headline):
            return f'<p class="headline"><strong>{escape(block)}</strong></p>'
        if isinstance(block, Caution):
            return f'<p class="caution"><strong>Warning:</strong> {escape(block)}</p>'
        return f"<p>{escape(block)}</p>"

    return "\n".join(render(block) for block in blocks if block)


class Document:
    """Text that shows well in a terminal and in a notebook."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks = [block for block in blocks if block]

    def __repr__(self) -> str:
        return "\n".join(
            fill("Warning: " * isinstance(b, Caution) + b, 88, break_on_hyphens=False)
            if isinstance(b, str)
            else str(b)
            for b in self._blocks
        )

    def _repr_html_(self) -> str:
        # These classes keep MathJax away from a name with dollar signs.
        body = to_html(self._blocks)
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
