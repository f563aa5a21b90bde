"""The table ``[calibration]``."""

from __future__ import annotations

from typing import Any

from gemseo_mlmc._messages import describe_unknown, quote
from gemseo_mlmc.calibration._observations import Experiments
from gemseo_mlmc.cli.study_file._section import (
    FLAG,
    NUMBERS,
    POSITIVE,
    TABLE,
    TEXTS,
    Kind,
    Section,
    table_of,
)
from gemseo_mlmc.samplers._context import Context

_VALUES = Kind(
    "a number, a list or a file", lambda x: type(x) in (int, float, list, str)
)


def read_calibration(
    section: Section, context: Context
) -> tuple[dict[str, Any], Experiments]:
    """Return the arguments of :func:`.calibrate`, and the measurements that they give."""
    section.allow("observations", "noise", "conditions", "discrepancy")
    arguments = section.pick(
        noise=POSITIVE | TABLE,
        conditions=TEXTS | table_of(NUMBERS | TEXTS, "a table of lists"),
        discrepancy=FLAG | POSITIVE | table_of(FLAG | POSITIVE, "a table of these"),
    )
    given = section.open("observations")
    outputs = [*context.hierarchy.output_names, *context.settings.derived]
    if not given.values:
        section.fail(
            f'Give the "observations" of some of {quote(outputs)}, as in '
            f'observations = {{ {outputs[0]} = "tests.csv" }}.'
        )
    sources = {}
    for name in given:
        if name not in outputs:
            given.fail(describe_unknown("output", name, outputs))
        sources[name] = given.find_files(given.get(name, _VALUES))
    conditions = arguments.get("conditions", ())
    for name in (name for name in conditions if name not in context.space.sizes):
        section.fail(describe_unknown("input", name, context.space.sizes))
    with section.blame():
        observations = Experiments(
            sources,
            arguments.get("noise"),
            conditions,
            context.settings.axes,
            context.space.labels,
        )
    return {"observations": sources, **arguments}, observations
