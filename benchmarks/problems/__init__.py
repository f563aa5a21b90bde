"""The problems of the judge, in a half to design on and a half that is only reported.

A problem's half comes from a hash of its name. Never rename a problem to move it, and
never change an algorithm to mend a miss on the report half.

The modules that are not imported here hold the problems of the other commands.
"""

import json
from functools import cache
from hashlib import sha256
from pathlib import Path

from . import many, odes, pdes, physics, public, rough  # noqa: F401
from .base import FACTORIES, Problem
from .many import ALONE

KINDS = ("hierarchy", "single", "many", "few-runs", "rough")
"""The families. The first two are smooth and have 20 inputs at most.

"few-runs" has the references of the many-input hierarchies alone, with more inputs than runs.
"""

HALVES = ("design", "report")
EXACT_PATH = Path(__file__).parents[1] / "figures" / "exact_values.json"


def get_half(name):
    """Return ``"design"`` if the SHA-256 of a name is even, and else ``"report"``."""
    return HALVES[sha256(name.removesuffix(ALONE).encode()).digest()[-1] % 2]


def get_kind(name):
    """Return the family of a problem."""
    return FACTORIES[name][0]


def get_names(kind=None, half=None):
    """Return the sorted names of the problems of a kind and a half; by default, all."""
    for value, choices in ((kind, KINDS), (half, HALVES)):
        if value not in (None, *choices):
            raise ValueError(f"Choose among {choices}; got {value!r}.")
    return [
        name
        for name in sorted(FACTORIES)
        if kind in (None, get_kind(name)) and half in (None, get_half(name))
    ]


@cache
def get_problem(name) -> Problem:
    """Return a problem, whose inputs are named x1, x2... and whose output is y."""
    return FACTORIES[name][1]()


@cache
def _load_exact():
    return json.loads(EXACT_PATH.read_text())


def get_exact(name):
    """Return the exact values of a problem's reference level.

    Returns:
        A pair (value, standard error) for ``"mean"``, ``"standard_deviation"``,
        ``"quantile"`` (at 95%) and ``"probability"`` (of exceeding ``"threshold"``);
        such a pair by input name for ``"first_order_index"`` and ``"total_index"``;
        and the ``"leading_input"``, which has the largest total index.
    """
    return _load_exact()[name.removesuffix(ALONE)]
