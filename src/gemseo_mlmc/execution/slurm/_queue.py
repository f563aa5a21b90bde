"""What to ask of Slurm, and its two commands that a study needs."""

from __future__ import annotations

import math
import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import sleep
from typing import IO, Annotated, Any

from pydantic import AfterValidator, Field

from gemseo_mlmc._messages import LOGGER
from gemseo_mlmc.execution._validation import Count, Expected, Schema, locate_errors

_FLAGS = {
    "partition": "--partition",
    "time": "--time",
    "cores": "--cpus-per-task",
    "memory": "--mem",
}
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")
_PATIENCE = 120
"""The seconds that ``squeue`` may take to answer."""

_PAUSES = (1, 4, 15, *[60] * 30)
"""The seconds between the tries of ``sbatch``, while a controller restarts."""

_PASSING = re.compile(
    r"(?i)unable to contact|timed out|temporarily|connection re(fused|set)|standby mode|zero bytes"
)
"""What ``sbatch`` says of a controller that will be back."""

_SITE_VARIABLES = "SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT"

_NOT_ONE_JOB = re.compile(r"(?:^|\s)(--test-only|--array|--wrap|--wait(?!-)|-W\b|-a)")
"""The options with which ``sbatch`` does not queue our script once and return."""


def _matching(pattern: str) -> AfterValidator:
    """Return the check that a value, as ``sbatch`` will get it, matches a pattern."""

    def check(value: Any) -> None:
        if not re.fullmatch(pattern, str(value)):
            raise ValueError

    return AfterValidator(check)


def _to_list(lines: str | Sequence[str]) -> Sequence[str]:
    return [lines] if isinstance(lines, str) else lines


def _check_first_option(options: str | Sequence[str]) -> None:
    """Check that a list starts with an option; later items may be values."""
    if not all(line.startswith("-") for line in _to_list(options)[:1]):
        raise ValueError


class _Resources(Schema):
    """The arguments of :class:`Slurm` of which a level may have its own."""

    partition: Annotated[str | None, Expected("a name")] = None
    time: (
        Annotated[
            Any, _matching(_TIME.pattern), Expected('whole minutes, or as "2:30:00"')
        ]
        | None
    ) = None
    cores: Count | None = None
    memory: (
        Annotated[
            Any, _matching(r"(?i)\d+([KMGT]B?)?"), Expected('megabytes, or as "16G"')
        ]
        | None
    ) = None
    options: Annotated[
        str | Sequence[str],
        AfterValidator(_check_first_option),
        Expected('a list, as ["--account=a"]'),
    ] = ()
    setup: Annotated[str | Sequence[str], Expected("a list of lines")] = ()


class SlurmKeys(_Resources):
    """The types of the arguments of :class:`Slurm`, which are the keys of ``[slurm]``."""

    levels: Mapping[str, _Resources] = {}
    jobs: Count = 1
    pack_time: Annotated[
        float, Field(ge=0, lt=math.inf), Expected("a number of seconds")
    ] = 0


@dataclass(frozen=True)
class Slurm:
    """A Slurm queue, for the setting ``executor``; see :doc:`/slurm`."""

    partition: str | None = None
    """The partition; by default, as for the next three, the cluster chooses."""

    time: str | int | None = None
    """The time limit of a job, in minutes or as ``"2:30:00"`` or ``"1-12"``."""

    cores: int | None = None
    """The number of cores of a job."""

    memory: str | int | None = None
    """The memory of a job, in megabytes or as ``"16G"``."""

    options: Sequence[str] = ()
    """More options of ``sbatch``, such as ``"--account=wings"``."""

    setup: Sequence[str] = ()
    """Lines of Bash that start each job, such as ``"module load calculix"``."""

    levels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By the name of a level, its own values of the above; the two lists are extended."""

    jobs: int = 8
    """The most jobs in the queue at once."""

    pack_time: float = 60.0
    """Runs of fewer seconds share a job, which then lasts about as long."""

    def __post_init__(self) -> None:
        with locate_errors("Slurm"):
            SlurmKeys.model_validate(vars(self))
        for key in ("options", "setup"):
            object.__setattr__(self, key, _to_list(getattr(self, key)))
        for line in (*self.options, *self.directives):
            if match := _NOT_ONE_JOB.search(line):
                msg = f'Slurm cannot take the option "{match[1]}": a study queues plain jobs.'
                raise ValueError(msg)

    @property
    def directives(self) -> list[str]:
        """The lines of :attr:`setup` that are meant for ``sbatch``."""
        lines = (line.strip() for text in self.setup for line in text.splitlines())
        return [line for line in lines if line.startswith("#SBATCH")]


def select_level(slurm: Slurm, name: str) -> Slurm:
    """Return what the jobs of a level ask for."""
    values = slurm.levels.get(name, {})
    own = replace(slurm, levels={}, **{"options": (), "setup": (), **values})
    return replace(
        own, options=[*slurm.options, *own.options], setup=[*slurm.setup, *own.setup]
    )


def count_seconds(time: str | int | None) -> float:
    """Return a time limit, which is written as ``sbatch`` takes it."""
    if (match := _TIME.fullmatch(str(time))) is None:
        return math.inf
    days, *parts = match.groups()
    units = (3600, 60, 1) if days or parts[2] else (60, 1, 0)
    seconds = sum(int(part or 0) * unit for part, unit in zip(parts, units))
    return 86400 * int(days or 0) + seconds or math.inf


def _list_inherited() -> dict[str, str]:
    """Return the environment of ``sbatch``, without what describes the job that a study is in."""
    if "SLURM_JOB_ID" not in os.environ:
        return dict(os.environ)
    return {
        name: value
        for name, value in os.environ.items()
        if name in _SITE_VARIABLES or not name.startswith(("SLURM_", "SRUN_"))
    }


def submit(slurm: Slurm, name: str, script: Path, log: Path, receipt: IO[Any]) -> None:
    """Submit a job; ``sbatch`` writes its number in a file even if this process dies."""
    values = {flag: getattr(slurm, key) for key, flag in _FLAGS.items()}
    arguments = [
        *(f"{flag}={value}" for flag, value in values.items() if value is not None),
        *slurm.options,
        *("--parsable", "--no-requeue", f"--job-name={name}"),
        f"--output={str(log).replace('%', '%%')}",
    ]
    for pause in (*_PAUSES, 0):
        outcome = subprocess.run(
            ["sbatch", *arguments, script],
            env=_list_inherited(),
            stdin=subprocess.DEVNULL,
            stdout=receipt,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        reason = " ".join(outcome.stderr.decode(errors="replace").split())
        if not outcome.returncode and os.fstat(receipt.fileno()).st_size:
            return
        if not (pause and _PASSING.search(reason)):
            break
        LOGGER.warning("Slurm does not answer, and will be asked again: %s", reason)
        sleep(pause)
        # The controller may have taken the job before the answer was lost.
        if name in (list_states() or ()):
            return
    msg = f"Slurm refused a job with the options {arguments[:-4]}: {reason}"
    raise ValueError(msg)


def list_states(cluster: str = "") -> dict[str, tuple[str, str]] | None:
    """Return the state of the user's jobs and its reason, by name, if Slurm answers.

    Slurm forgets a job some minutes after its end.
    """
    # The user's own filters would hide jobs, which would pass for ended.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    options = ["--noheader", "--all", "--states=all", "--format=%T|%r|%j"]
    if cluster:
        options.append(f"--clusters={cluster}")
    try:
        text = subprocess.run(
            ["squeue", f"--user={os.getuid()}", *options],
            env=environment,
            capture_output=True,
            check=True,
            timeout=_PATIENCE,
        ).stdout.decode(errors="replace")
    except (OSError, subprocess.SubprocessError) as error:
        reason = getattr(error, "stderr", None) or error
        LOGGER.warning("Slurm does not answer, and will be asked again: %s", reason)
        return None
    rows = [line.split("|", 2) for line in text.splitlines() if line.count("|") > 1]
    return {name: (state, reason) for state, reason, name in rows}
