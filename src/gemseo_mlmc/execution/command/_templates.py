"""Filling in input decks and command lines."""

from __future__ import annotations

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from jinja2 import StrictUndefined, Template, TemplateSyntaxError, meta, nodes
from jinja2.sandbox import safe_range

from gemseo_mlmc.execution.command._arithmetic import DeckEnvironment, adopt

_FUNCTIONS: dict[str, Any] = {
    **{
        name: getattr(math, name)
        for name in (
            *("sqrt", "exp", "log", "log10", "floor", "ceil", "radians", "degrees"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        )
    },
    **{function.__name__: function for function in (abs, min, max)},
    "range": safe_range,
}
_SHELL_OPERATOR = re.compile(r"\d?[<>|].*|&.*|;")

Delimiters = tuple[str, str]


def _list_marks(delimiters: Delimiters) -> list[Delimiters]:
    """Return what encloses a statement, a value and a comment."""
    start, end = ("{", "}") if delimiters == ("{{", "}}") else delimiters
    return [(f"{start}%", f"%{end}"), delimiters, (f"{start}#", f"#{end}")]


def _drop_statement_lines(source: str, delimiters: Delimiters) -> str:
    """Return a template in which a line of statements and comments alone writes nothing.

    A deck may not allow a blank line. The end of the line moves into its last tag, so that
    errors keep their line numbers.
    """
    statement, _, comment = _list_marks(delimiters)
    tags = [
        f"{start}(?:(?!{end}).)*{end}"
        for start, end in (map(re.escape, pair) for pair in (statement, comment))
    ]
    start = re.escape(statement[0])
    macro = rf"{start}[-+]?\s*macro\b[^\n]*?endmacro\s*[-+]?{re.escape(statement[1])}"
    line = rf"^[ \t]*((?:(?:{macro}|{'|'.join(tags)})[ \t]*)+)(\r?\n)"

    def move_end(match: re.Match[str]) -> str:
        text = re.sub(rf"({'|'.join(tags)})[ \t]+", r"\1", match[1])
        cut = len(text[: -len(statement[1])].rstrip("+-"))
        return text[:cut] + match[2] + text[cut:]

    return re.sub(line, move_end, source, flags=re.MULTILINE | re.DOTALL)


@lru_cache(maxsize=1024)
def _compile(
    source: str, delimiters: Delimiters
) -> tuple[Template, frozenset[str], frozenset[str]]:
    """Return a template, which cannot be pickled, the names that it reads, and those it sets."""
    environment = DeckEnvironment(
        *(mark for pair in _list_marks(delimiters) for mark in pair)
    )
    environment.undefined = StrictUndefined
    environment.keep_trailing_newline = True
    environment.newline_sequence = "\r\n" if "\r\n" in source else "\n"
    environment.globals.clear()
    source = _drop_statement_lines(source, delimiters)
    tree = environment.parse(source)
    # A name such as "range" is an input unless it is called.
    called = {getattr(call.node, "name", "") for call in tree.find_all(nodes.Call)}
    functions = {name: _FUNCTIONS[name] for name in called & set(_FUNCTIONS)}
    names = meta.find_undeclared_variables(tree) - set(functions)
    branches = [
        one for node in tree.find_all(nodes.If) for one in node.find_all(nodes.Name)
    ]
    assigned = {node.name for node in branches if node.ctx == "store"}
    template = environment.from_string(source, functions)
    return template, frozenset(names), frozenset(assigned)


class Text:
    """A text with names to fill in.

    Args:
        source: The text.
        delimiters: What encloses a name.
        label: What errors call it.
    """

    def __init__(self, source: str, delimiters: Delimiters, label: str) -> None:
        self.source = source
        self.label = label
        self._delimiters = delimiters
        try:
            _, self.names, assigned = _compile(source, delimiters)
        except TemplateSyntaxError as error:
            msg = (
                f"Line {error.lineno} of {label} is not a valid template: "
                f"{str(error.message).rstrip('.')}. If the text uses {delimiters[0]} for "
                'itself, choose other delimiters, such as ["<<", ">>"].'
            )
            raise ValueError(msg) from None
        except RecursionError:
            raise ValueError(
                f"The expressions of {label} are nested too deeply."
            ) from None
        self.needed = self.names - assigned
        """The names that must be given; one that is set in a branch may be."""

    def fill(self, values: Mapping[str, Any]) -> str:
        """Return the text, with each float in the fewest digits that give it back, or that fit."""
        template = _compile(self.source, self._delimiters)[0]
        return template.render({name: adopt(value) for name, value in values.items()})


def split_command(command: str | Sequence[str], delimiters: Delimiters) -> list[Text]:
    """Return the arguments of a command, which is split before any value is filled in."""
    label = f"the command {command!r}"
    arguments = _split(command, delimiters) if isinstance(command, str) else command
    if not (
        isinstance(arguments, Sequence)
        and arguments
        and all(isinstance(argument, str) for argument in arguments)
    ):
        msg = f"A command must be a text, or a list of texts; got {command!r}."
        raise ValueError(msg)
    return [Text(argument, delimiters, label) for argument in arguments]


def _split(command: str, delimiters: Delimiters) -> list[str]:
    spans: list[str] = []

    def hide(match: re.Match[str]) -> str:
        spans.append(match[0])
        return f"\0{len(spans) - 1}\0"

    pairs = sorted(_list_marks(delimiters), key=lambda pair: -len(pair[0]))
    pattern = "|".join(f"{re.escape(a)}.*?{re.escape(b)}" for a, b in pairs)
    hidden = re.sub(pattern, hide, command, flags=re.DOTALL)
    try:
        words = shlex.split(hidden)
    except ValueError as error:
        msg = f"The command {command!r} cannot be split into arguments: {error}."
        raise ValueError(msg) from None
    unquoted = re.sub(r"""\\.|'[^']*'|"(\\.|[^"\\])*\"""", "_", hidden)
    for word in filter(_SHELL_OPERATOR.fullmatch, unquoted.split()):
        msg = (
            f'The command {command!r} runs with no shell, so "{word[0]}" would be a plain '
            "argument. Give several commands as a list; the standard output is kept "
            "already. For a shell, write sh -c '...'."
        )
        raise ValueError(msg)
    return [re.sub("\0(\\d+)\0", lambda m: spans[int(m[1])], word) for word in words]
