"""The command ``gemseo-mlmc``, which reads a store and never alters it."""

from __future__ import annotations

import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from gemseo_mlmc._messages import quote
from gemseo_mlmc.results.report._status import describe_status
from gemseo_mlmc.runs._store import Store
from gemseo_mlmc.runs.files._export import (
    WRITERS,
    check_destination,
    is_export,
    tabulate_store,
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _show_status(store: Path) -> str:
    with Store(store, writable=False, check=False) as opened:
        return str(describe_status(opened))


def _write_report(store: Path, output: Path | None, title: str) -> str:
    # The other commands do without GEMSEO, which takes seconds to load.
    from gemseo_mlmc.results._report import count_reasons
    from gemseo_mlmc.study._load import read_result

    output = output or Path(f"{store.stem}.html")
    check_destination(output)
    statistics = read_result(store)
    if statistics.n_failures.any() and not statistics._report.failure_reasons:
        with Store(store, writable=False, check=False) as opened, opened.read():
            statistics._report.failure_reasons = count_reasons(opened.get_table())
    statistics.write_report(output, title=title)
    return f'Wrote "{output}".'


def _export(store: Path, output: Path | None) -> str:
    if output is None:
        output = Path(f"{store.stem}.csv")
        # The runs that a study was brought often bear the name of its store.
        if output.is_file() and not is_export(output):
            msg = f'"{output}" is no earlier export: name a file with -o.'
            raise ValueError(msg)
    check_destination(output)
    write = WRITERS.get(output.suffix.lower())
    if write is None:
        msg = f'The name of "{output}" must end in one of {quote(WRITERS)}.'
        raise ValueError(msg)
    with Store(store, writable=False) as opened, opened.read():
        problem = opened.get("problem")
        if problem is None:
            msg = f'The store "{store}" has no run yet.'
            raise ValueError(msg)
        table = opened.get_table()
    frame = tabulate_store(table, problem)
    write(frame, output)
    return f'Wrote {len(frame):,} runs to "{output}".'


def _create_parser() -> ArgumentParser:
    parser = _Parser(
        prog="gemseo-mlmc",
        description="Read the store of a study, even one under way, without altering it.",
    )
    commands = parser.add_subparsers(required=True, metavar="{status,report,export}")
    for name, function, text, output in (
        ("status", _show_status, "Show the runs, the estimate and the time left.", ""),
        (
            "report",
            _write_report,
            "Write the report, as one HTML file.",
            "STORE's name in .html",
        ),
        (
            "export",
            _export,
            f"Write all the runs, as {', '.join(WRITERS)}.",
            "STORE's name in .csv",
        ),
    ):
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(function=function)
        command.add_argument(
            "store", type=Path, metavar="STORE", help="the study's store"
        )
        if output:
            command.add_argument(
                "-o", "--output", type=Path, help=f"by default, {output}"
            )
        if name == "report":
            command.add_argument("--title", default="", help="the title of the report")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = vars(_create_parser().parse_args(arguments))
    try:
        text = options.pop("function")(**options)
    except (OSError, ValueError) as error:
        print(f"gemseo-mlmc: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 1
    # A terminal may lack some letters of a name.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
    return 0


if __name__ == "__main__":
    sys.exit(main())
