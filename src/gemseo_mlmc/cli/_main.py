"""The command ``gemseo-mlmc``, which runs a study file and reads a store.

GEMSEO takes seconds to load, so only the commands that need it import it.
"""

from __future__ import annotations

import sys
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from gemseo_mlmc._errors import ModelFailureError
from gemseo_mlmc._interrupts import deferring_interrupts, interruptible
from gemseo_mlmc._messages import quote
from gemseo_mlmc.cli._console import Exit, open_console, say
from gemseo_mlmc.cli._init import write_study


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(Exit.USAGE, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _load(module: str) -> None:
    """Import a module; OpenTURNS would abort the interpreter on a Ctrl-C meanwhile."""
    with deferring_interrupts():
        import_module(module)


def _use_study(
    name: str,
    file: Path,
    jobs: int | None = None,
    local: bool = False,
    output: Path | None = None,
    title: str = "",
) -> Exit:
    """Read a study file, and give it to the command ``run``, ``check`` or ``report``."""
    named = Path(f"{file}.toml")
    file = named if named.is_file() and not file.is_file() else file
    if not file.is_file():
        msg = f'There is no study file "{file}": gemseo-mlmc init writes one.'
        raise ValueError(msg)
    from gemseo_mlmc.cli.study_file._toml import read_toml

    with _naming(file):
        content = read_toml(file)
    _load("gemseo_mlmc.cli._run")
    from gemseo_mlmc.cli._check import check
    from gemseo_mlmc.cli._run import report, run
    from gemseo_mlmc.cli.study_file._levels import check_programs
    from gemseo_mlmc.cli.study_file._study import StudyFile

    with open_console() as console:
        with _naming(file), interruptible():
            study = StudyFile(file, content, jobs, local)
            if name != "report" and study.context.settings.executor is None:
                check_programs(study.levels, study.path.parent)
        if name == "report":
            study.title = title or study.title
            return report(study, console, output)
        return run(study, console) if name == "run" else check(study)


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def _show_status(store: Path) -> None:
    from gemseo_mlmc.results.report._status import describe_status
    from gemseo_mlmc.runs._store import Store

    with Store(store, writable=False, check=False) as opened:
        say(describe_status(opened))


def _write_report(store: Path, output: Path | None, title: str) -> Exit:
    if store.suffix.lower() == ".toml":
        return _use_study("report", store, output=output, title=title)
    _load("gemseo_mlmc.analyses._load")
    from gemseo_mlmc.analyses._load import read_result
    from gemseo_mlmc.results._record import count_reasons
    from gemseo_mlmc.runs._store import Store
    from gemseo_mlmc.runs.files._export import check_destination

    output = output or Path(f"{store.stem}.html")
    check_destination(output)
    statistics = read_result(store)
    if statistics.n_failures.any() and not statistics._record.failure_reasons:
        with Store(store, writable=False, check=False) as opened, opened.read():
            statistics._record.failure_reasons = count_reasons(opened.get_table())
    statistics.write_report(output, title=title)
    say(f'Wrote "{output}".')
    return Exit.SUCCESS


def _export(store: Path, output: Path | None) -> None:
    from gemseo_mlmc.runs._store import Store
    from gemseo_mlmc.runs.files._export import (
        WRITERS,
        check_destination,
        is_export,
        tabulate_store,
    )

    if output is None:
        output = Path(f"{store.stem}.csv")
        # A user's table of old runs often has the name of the store.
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
    say(f'Wrote {len(frame):,} runs to "{output}".')


def _predict(store: Path, points: Path, output: Path | None) -> None:
    _load("gemseo_mlmc.cli._predict")
    from gemseo_mlmc.cli._predict import predict

    predict(store, points, output)


def _find_store(text: str) -> Path:
    path = Path(text)
    return path.with_suffix(".db") if path.suffix.lower() == ".toml" else path


def _count_jobs(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        msg = f"{text!r} is not a positive whole number"
        raise ArgumentTypeError(msg)
    return int(text)


def _create_parser() -> ArgumentParser:
    _load("gemseo_mlmc.runs.files._export")
    from gemseo_mlmc.runs.files._export import WRITERS

    parser = _Parser(
        prog="gemseo-mlmc",
        description="Run a study file, or read the store of a study without altering it.",
        epilog="Exit codes: 0, success; 1, an error; 2, wrong arguments; 3, a limit fails; "
        "4, a limit is in doubt; 5, max_time has passed; 130, Ctrl-C.",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, function: Any, text: str) -> ArgumentParser:
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(function=function)
        return command

    add("init", write_study, "Write a study file to start from.").add_argument(
        "file",
        type=Path,
        metavar="FILE",
        nargs="?",
        default="study.toml",
        help="by default, study.toml",
    )
    for name, text in (
        ("check", "Check a study file, run each level once, and show the cost."),
        ("run", "Run a study file or resume it, and write its report."),
    ):
        command = add(name, partial(_use_study, name), text)
        command.add_argument("file", type=Path, metavar="FILE", help="the study file")
        command.add_argument(
            "-j",
            "--jobs",
            type=_count_jobs,
            metavar="N",
            help="how many runs go at once",
        )
        command.add_argument(
            "--local", action="store_true", help="run on this machine, despite [slurm]"
        )
    status = add(
        "status", _show_status, "Show the runs, the estimate and the time left."
    )
    report = add("report", _write_report, "Write the report, as one HTML file.")
    export = add("export", _export, f"Write all the runs, as {', '.join(WRITERS)}.")
    predict = add("predict", _predict, "Write the emulator's outputs at some points.")
    for command in (status, report, export, predict):
        kind = Path if command is report else _find_store
        command.add_argument(
            "store", type=kind, metavar="STORE", help="a store, or its study file"
        )
    for command, suffix in ((report, ".html"), (export, ".csv")):
        text = f"by default, STORE's name in {suffix}"
        command.add_argument("-o", "--output", type=Path, help=text)
    predict.add_argument(
        "points", type=Path, metavar="POINTS", help="a table of inputs"
    )
    predict.add_argument(
        "-o", "--output", type=Path, help="by default, POINTS_predicted.csv"
    )
    report.add_argument("--title", default="", help="the title of the report")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    try:
        options = vars(_create_parser().parse_args(arguments))
        return int(options.pop("function")(**options) or Exit.SUCCESS)
    except (OSError, ValueError, ModelFailureError, KeyboardInterrupt) as error:
        text = str(error).replace("the same call", "the same command")
        if isinstance(error, KeyboardInterrupt):
            say(f"gemseo-mlmc: Interrupted. {text}", sys.stderr)
            return int(Exit.INTERRUPTED)
        say(f"gemseo-mlmc: {text}", sys.stderr)
        return int(Exit.UNFINISHED if isinstance(error, TimeoutError) else Exit.ERROR)


if __name__ == "__main__":
    sys.exit(main())
