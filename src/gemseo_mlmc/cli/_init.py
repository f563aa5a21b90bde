"""The command ``init``."""

from __future__ import annotations

import json
import shlex
import shutil
import sys
from pathlib import Path

from gemseo_mlmc.cli._console import say

_STUDY = '''\
# A study of a made-up bar under an uncertain load. It runs as it is:
#     gemseo-mlmc check FILE     runs each level once, and shows what it read
#     gemseo-mlmc run FILE       runs the study or resumes it, and writes its report
# Then put in your own inputs, outputs and command. Paths start from this file.

# These keys must stay above the first [table].
title = "A bar in tension"
budget = 15      # the cost of the study, in runs of the last level; raise it to go on
jobs = 1         # the number of runs at once
# on_failure = "skip"      # go on when a run fails
# runs = "old_runs.csv"    # runs that you have already, which cost nothing

[inputs]
load = { law = "normal", mean = 1000, std = 100, unit = "N" }
area = { law = "uniform", minimum = 4, maximum = 6, unit = "mm2" }
# young = { law = "lognormal", mean = 210e3, cov = 0.03 }     # or weibull, gumbel...
# gap = { law = "normal", mean = 1, std = 0.5, minimum = 0 }  # truncated
# strength = { measured = "coupons.csv" }                     # a column of tests
# weather = { categories = { dry = 0.8, wet = 0.2 } }
# gravity = 9.81

# [correlations]
# load.area = 0.4

[outputs]
# The number in the brackets of the pattern's last match. Add file = "job.out" to read a
# file, and not what the command prints. A pattern goes in single quotes.
stress = { pattern = 'MAX STRESS =\\s*(\\S+)', unit = "MPa" }
# strain = { formula = "stress / 210e3" }
#
# A curve, from two columns of a table; a formula such as "max(sag)" gives its peak.
# [outputs.sag]
# file = "history.csv"
# column = "sag"
# axis = "time"
# grid = { name = "time", unit = "s", start = 0, stop = 10, points = 51 }

# The stress may pass 350 once in a hundred at most. The runs are aimed at this limit,
# and the exit code gives the verdict. With no [limits], they are aimed at the means.
[limits]
stress = { maximum = 350, risk = 0.01 }

# What the levels share. Each run has a folder of its own, and there is no shell.
[solver]
# For a real solver, replace the command below by lines such as these:
# command = "ccx job"
# templates = ["job.inp"]    # {{ load }} and {{ cells }} are filled in
# files = ["mesh.inc"]       # copied as they are
command = [[PYTHON, "-S", "-c", """
print('MAX STRESS =', {{ load }} / {{ area }} * (1.2 - 1 / {{ cells }}))
"""]]

# From the cheapest to the best; one is enough. With no cost, the runs are timed.
[[levels]]
name = "coarse"
parameters = { cells = 10 }
cost = 0.2

[[levels]]
name = "fine"
parameters = { cells = 50 }
cost = 1

# On a cluster, each run is then a job.
# [slurm]
# partition = "compute"
# time = "0:30:00"
# levels.fine = { time = "4:00:00", cores = 16, memory = "32G" }
'''


def _name_python() -> str:
    """Return the shortest name that starts this interpreter."""
    for name in ("python3", "python"):
        if (found := shutil.which(name)) and Path(found).samefile(sys.executable):
            return name
    return sys.executable


def write_study(file: Path) -> None:
    """Write a study file to start from, unless there is one."""
    if file.is_dir():
        file /= "study.toml"
    if file.suffix.lower() != ".toml":
        file = file.with_name(f"{file.name}.toml")
    # The study would later write its report over a page that has its name.
    for path in (file, file.with_suffix(".db"), file.with_suffix(".html")):
        if path.exists():
            msg = f'"{path}" exists already, and is left as it is: give another name.'
            raise ValueError(msg)
    text = _STUDY.replace("PYTHON", json.dumps(_name_python(), ensure_ascii=False))
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("x", encoding="utf-8") as stream:
        stream.write(text.replace("FILE", shlex.quote(file.name)))
    say(f'Wrote "{file}". Next: gemseo-mlmc check {shlex.quote(str(file))}')
