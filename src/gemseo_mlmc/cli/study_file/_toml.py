"""The tables of a study file, before any of them is checked."""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import Any

from gemseo_mlmc._limits import MAX_NESTING
from gemseo_mlmc.runs._database import is_store

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


_NESTED = f"Lists and tables are nested beyond the limit of {MAX_NESTING} deep."


def _check_sizes(value: Any, depth: int) -> Any:
    """Return a value, unless it is nested too deeply or holds a number that no float can."""
    if depth > MAX_NESTING:
        raise ValueError(_NESTED)
    if isinstance(value, int) and abs(value) > 10**300:
        raise ValueError("A number is beyond the limit of 1e300.")
    if isinstance(value, (dict, list)):
        for item in value.values() if isinstance(value, dict) else value:
            _check_sizes(item, depth + 1)
    return value


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a file in UTF-8, with or without a byte order mark."""
    if is_store(path):
        msg = f'This is a store: give its study file, "{path.with_suffix(".toml")}".'
        raise ValueError(msg)
    try:
        text = path.read_text("utf-8-sig")
        return _check_sizes(tomllib.loads(text), 0)
    except RecursionError:
        raise ValueError(_NESTED) from None
    except UnicodeDecodeError as error:
        number = error.object.count(b"\n", 0, error.start) + 1
        msg = f"Line {number} is not in UTF-8, as TOML must be: save the file as UTF-8."
        raise ValueError(msg) from None
    except tomllib.TOMLDecodeError as error:
        # Before Python 3.14, only the text of the error has the number of the line.
        reason, _, place = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        number = min([*map(int, re.findall(r"line (\d+)", place)), len(lines)])
        line = lines[number - 1].strip()
        msg = f"Line {number} is not valid TOML ({reason})."
        if "\\" in line:
            msg += " A pattern or a path that has backslashes goes in 'single quotes'."
        shown = line if line.isprintable() else ascii(line)
        raise ValueError(f"{msg}\n    {shown:.200}") from None
