"""The text of a study file, and the slips that make it no TOML."""

from __future__ import annotations

import codecs
import re
import sys
from pathlib import Path
from typing import Any

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_TEXTS = re.compile(r"""'[^']*'|"[^"]*"|#.*""")

_SLIPS = {
    r"[\u2018\u2019\u201c\u201d]": "Use straight quotes, not a word processor's.",
    r"[\u2212\u2013]": "Use a plain hyphen as the minus sign.",
    r"^\[\s*levels?\s*\]": "Each level starts with [[levels]], in double brackets.",
    r"^```": "Remove this line, which came with a copied block.",
    r"^(//|;|%|!|\*)": "A comment starts with #.",
    r"^\w+ +\w[\w ]*=": "A name has no space: write my_load, and give it a label.",
    r"\{[^}]*$": "What is between { and } must be on one line.",
    r",\s*\}": "Remove the comma before }.",
    r"(^|[{,])\s*\w+\s*:": "Write = after a key, not a colon.",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "Write true or false, in lower case.",
    r"=\s*-?\d+,\d": "A number has a decimal point, and no comma.",
    r"[=,\[]\s*-?(\.\d|\d+\.(?!\d))": "A point needs a digit on each side, as in 0.5.",
    r"=\s*-?[\d.]+[dD][-+]?\d": "Write an exponent with e, as in 1.0e3.",
    r"=\s*(?!true|false)[^\W\d]": "A text goes in quotes.",
    r"\{.*[^\s,{]\s+\w+\s*=": "Put a comma between the keys of { }.",
    r"=\s*-?[\d.]+(e-?\d+)?\s*[^\s\d.,e}\]]": "A number has no unit and no formula.",
}
"""What a line that is refused may hold outside its texts, and how to mend it."""


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # An older editor of Windows has saved a unit, such as a degree.
        return content.decode("cp1252", "replace")


def _advise(line: str, reason: str) -> str:
    if re.match(r"Unescaped|Invalid hex|Escaped", reason):
        return "Put a pattern or a path that has backslashes in 'single quotes'."
    bare = _TEXTS.sub('""', line)
    for pattern, advice in _SLIPS.items():
        if re.search(pattern, bare):
            return advice
    if re.match(r"Cannot (overwrite|declare|mutate|redefine)|Duplicate", reason):
        return "This name is given twice."
    return "A bracket or a quote may be left open, here or on the line before."


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a file, however an editor has saved it."""
    content = path.read_bytes()
    if content.startswith(b"SQLite format"):
        msg = f'This is a store: give its study file, "{path.with_suffix(".toml")}".'
        raise ValueError(msg)
    text = re.sub(r"\r+\n?", "\n", _decode(content)).replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason, _, place = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        number = min([*map(int, re.findall(r"line (\d+)", place)), len(lines)])
        line = lines[number - 1].strip()
        msg = (
            f"Line {number} is not valid TOML ({reason}). {_advise(line, reason)}\n"
            f"    {line if line.isprintable() else ascii(line):.200}"
        )
        raise ValueError(msg) from None
