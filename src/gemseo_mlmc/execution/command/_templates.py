"""Filling in input decks and command lines."""

from __future__ import annotations

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from jinja2 import StrictUndefined, Template, TemplateSyntaxError, meta, nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment, safe_range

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


@lru_cache(maxsize=1024)
def _compile(source: str, delimiters: Delimiters) -> tuple[Template, frozenset[str]]:
    """Return a template and the names that it needs; the first cannot be pickled."""
    marks: list[Any] = [mark for pair in _list_marks(delimiters) for mark in pair]
    environment = ImmutableSandboxedEnvironment(*marks)
    environment.undefined = StrictUndefined
    environment.keep_trailing_newline = True
    environment.newline_sequence = "\r\n" if "\r\n" in source else "\n"
    # A statement on a line of its own leaves no blank line, which a deck may not allow.
    environment.trim_blocks = environment.lstrip_blocks = True
    environment.globals.clear()
    tree = environment.parse(source)
    # A name such as "range" is an input unless it is called.
    called = {getattr(call.node, "name", "") for call in tree.find_all(nodes.Call)}
    functions = {name: _FUNCTIONS[name] for name in called & set(_FUNCTIONS)}
    names = meta.find_undeclared_variables(tree) - set(functions)
    return environment.from_string(source, functions), frozenset(names)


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
            self.names = _compile(source, delimiters)[1]
        except TemplateSyntaxError as error:
            msg = (
                f"Line {error.lineno} of {label} is not a valid template: "
                f"{str(error.message).rstrip('.')}. If the text uses {delimiters[0]} for "
                'itself, choose other delimiters, such as ["<<", ">>"].'
            )
            raise ValueError(msg) from None

    def fill(self, values: Mapping[str, Any]) -> str:
        """Return the text, with each float in the fewest digits that give it back."""
        return _compile(self.source, self._delimiters)[0].render(values)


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
