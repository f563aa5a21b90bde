"""Sentences, tables and pictures, as text for a terminal and as an HTML page."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

from prettytable import PrettyTable

_TEMPLATE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.4 system-ui, sans-serif; color: #1b1b1b; background: white;
  max-width: 58em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }}
h1 {{ font-size: 1.6em; margin: 0 0 0.4em; }}
h2 {{ font-size: 1.15em; margin: 1.1em 0 0.4em; border-bottom: 2px solid #0072B2; }}
p, table, figure {{ margin: 0.45em 0; }}
table {{ border-collapse: collapse; font-size: 0.93em; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.15em 0.55em; border-bottom: 1px solid #ddd; max-width: 36em; }}
th {{ border-bottom-color: #777; }}
img {{ display: block; width: 100%; }}
figcaption {{ font-size: 0.9em; color: #555; }}
.details {{ margin-top: 4em; }}
.headline {{ font-size: 1.15em; }}
.bar {{ width: 10em; }}
.bar div {{ border-top: 0.8em solid #0072B2; }}
.note {{ border-left: 4px solid #E69F00; background: #f7f6f3; padding: 0.3em 0.8em; }}
.holds {{ border-color: #009E73; }}
.fails {{ border-color: #D55E00; }}
@media screen and (max-width: 40em) {{ table {{ display: block; overflow-x: auto; }} }}
@page {{ size: A4; margin: 16mm;
  @bottom-right {{ content: counter(page) " / " counter(pages); font: 8pt sans-serif; }} }}
@media print {{
  body {{ font-size: 9pt; margin: 0; padding: 0; max-width: none; }}
  .details {{ margin: 0; break-before: page; }}
  h2, p:has(+ table) {{ break-after: avoid; }}
  figure, table, .note {{ break-inside: avoid; }}
}}
</style>
</head>
<body>
<h1>{title}</h1>
{front}
<div class="details">
{details}
</div>
</body>
</html>
"""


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

    def to_html(self) -> str:
        """Return the table, with every cell escaped."""

        def render(texts: Sequence[str], tag: str, share: float = 0.0) -> str:
            sides = ["left"] * self.n_names + ["right"] * len(texts)
            cells = [
                f'<{tag} style="text-align:{side}">{escape(text)}</{tag}>'
                for text, side in zip(texts, sides)
            ]
            if self.shares:
                bar = f'<div style="width:{min(max(share, 0), 1):.1%}"></div>'
                cells.insert(self.n_names, f'<{tag} class="bar">{bar}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        shares = self.shares or [0.0] * len(self.rows)
        body = "".join(render(row, "td", x) for row, x in zip(self.rows, shares))
        head = render(self.columns, "th")
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


class Headline(str):
    """A sentence that answers the question."""


class Note(str):
    """A warning or a verdict: a sentence that stands out, and opens with ``Word:``."""


def caution(text: str) -> Note:
    """Return a warning."""
    return Note(f"Warning: {text}")


@dataclass(frozen=True)
class Picture:
    """A drawing, which only HTML shows."""

    source: str
    caption: str


Block = str | Table | Picture
"""A part of a document; an empty text is left out."""

Sections = Mapping[str, Sequence[Block]]
"""Blocks by heading; a section with nothing to say is left out."""


def _render(block: Block) -> str:
    if isinstance(block, Table):
        return block.to_html()
    if isinstance(block, Picture):
        caption = escape(block.caption)
        image = f'<img src="{block.source}" alt="{caption}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
    if isinstance(block, Headline):
        return f'<p class="headline"><strong>{escape(block)}</strong></p>'
    if isinstance(block, Note):
        word, _, text = escape(block).partition(": ")
        return f'<p class="note {word.lower()}"><strong>{word}:</strong> {text}</p>'
    return f"<p>{escape(block)}</p>"


def create_html(title: str, front: Sections, details: Sections) -> str:
    """Return a page with no script and no link, whose details print from its second sheet."""

    def render(sections: Sections) -> str:
        return "\n".join(
            f"<h2>{escape(heading)}</h2>\n" * bool(heading)
            + "\n".join(map(_render, filter(None, blocks)))
            for heading, blocks in sections.items()
            if any(blocks)
        )

    return _TEMPLATE.format(
        title=escape(title), front=render(front), details=render(details)
    )


class Document:
    """Text that shows well in a terminal and in a notebook."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks = [block for block in blocks if block]

    def __repr__(self) -> str:
        return "\n".join(
            fill(b, 88, break_on_hyphens=False) if isinstance(b, str) else str(b)
            for b in self._blocks
        )

    def _repr_html_(self) -> str:
        # These classes keep MathJax away from a name with dollar signs.
        body = "\n".join(map(_render, self._blocks))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
