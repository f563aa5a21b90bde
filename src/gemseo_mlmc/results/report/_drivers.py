"""What drives an answer: the inputs' shares of the variance, and where a limit is passed."""

from __future__ import annotations

from gemseo_mlmc.results._failure_regions import (
    FailureRegion,
    NamedTail,
    describe_regions,
    list_tails,
)
from gemseo_mlmc.results.report._document import Block, Table, caution
from gemseo_mlmc.results.report._numbers import enumerate_words, format_share
from gemseo_mlmc.results.report._view import Row, View

_MAX_NAMED = 3
_LEAST_SHARE = 0.01


def find_tail(view: View, row: Row) -> NamedTail | None:
    """Return the event behind a statistic, if it is that of a tail."""
    tails = list_tails(view.record, row.query)
    key = row.output, row.component
    return next((tail for tail in tails if (tail.output, tail.component) == key), None)


def _rank_inputs(view: View, region: FailureRegion) -> list[tuple[str, str, float]]:
    """Return the label, the value and the importance of each input, the weightiest first."""
    names = view.names
    fields = view.uncertain_space.fields
    rows = []
    for name in view.inputs:
        shares = region.importance[name]
        if name in fields:
            rows.append((names.label(name), "an unlucky draw", shares.sum()))
            continue
        for index, value in enumerate(region.inputs[name]):
            rows.append(
                (names.label(name, index), names.write(name, value, 4), shares[index])
            )
    return sorted(rows, key=lambda row: -row[2])


def _list_regions(view: View, row: Row) -> list[FailureRegion]:
    tail = find_tail(view, row)
    return describe_regions(view.answers, tail) if tail else []


def describe_region(view: View, row: Row) -> str:
    """Say at which inputs a limit is most likely passed."""
    regions = _list_regions(view, row)
    if not regions or not regions[0].distance:
        return ""
    drivers = _rank_inputs(view, regions[0])[:_MAX_NAMED]
    where = enumerate_words([f"{k} = {x}" for k, x, s in drivers if s >= _LEAST_SHARE])
    label = view.names.label(row.output, row.component)
    if len(regions) == 1:
        return f"The tail of {label} lies most likely at {where}."
    return (
        f"The tail of {label} lies in {len(regions)} separate regions; the largest, with "
        f"{regions[0].share:.0%} of it, is around {where}."
    )


def tabulate_regions(
    view: View, row: Row, n_regions: int, n_inputs: int
) -> list[Block]:
    """Return the most likely inputs of the largest regions of a tail."""
    regions = _list_regions(view, row)
    blocks: list[Block] = []
    subject = view.names.describe_in_words(*row.about)
    for number, region in enumerate(regions[:n_regions], 1):
        ranked = _rank_inputs(view, region)[:n_inputs]
        text = f"The most likely inputs behind {subject}"
        if len(regions) > 1:
            text += (
                f", in region {number} of {len(regions)}, which holds "
                f"{region.share:.0%} of the probability"
            )
        cells = [[name, f"{share:.0%}", value] for name, value, share in ranked]
        table = Table(
            ["Input", "Importance", "Value"], cells, 1, [x[2] for x in ranked]
        )
        blocks += [f"{text}:", table]
    return blocks or [f"The emulator finds no inputs that add to {subject}."]


def list_index_kinds(view: View) -> dict[str, str]:
    """Return the titles of the indices that suit the inputs, the main one first."""
    if view.uncertain_space.copula is not None:
        return {"shapley_effect": "Shapley effect"}
    return {
        "total_index": "In all (total index)",
        "first_order_index": "Alone (first order)",
    }


def rank_indices(view: View, output: str, index: int) -> dict[str, list[Row]]:
    """Return the indices of a number or of a whole curve, by input, the weightiest first."""
    is_curve = view.names.is_curve(output)
    row = 0 if is_curve else index
    kinds = list_index_kinds(view)
    shares = {}
    for name in view.inputs:
        arguments = {"other": name, "aggregate": is_curve}
        shares[name] = [view.read((k, arguments), output)[output][row] for k in kinds]
    return dict(sorted(shares.items(), key=lambda item: -item[1][0].value))


def tabulate_indices(view: View, output: str, index: int, n_inputs: int) -> list[Block]:
    """Return the shares of the inputs in the variance of a number, or of a whole curve."""
    if view.is_constant(output, index):
        return [f"No uncertain input moves {view.names.label(output, index)}."]
    names = view.names
    shares = list(rank_indices(view, output, index).items())
    shown = shares[:n_inputs]
    subject = names.label(output, index)
    if names.is_curve(output):
        subject = f"the whole curve of {names.label(output)}"
    text = f"The share of the variance of {subject} that each input causes"
    text += (
        f" ({len(shown)} inputs of {len(shares)})" if len(shown) < len(shares) else ""
    )
    table = Table(
        ["Input", *list_index_kinds(view).values()],
        [
            [names.label(k), *(format_share(*r.figures) for r in rows)]
            for k, rows in shown
        ],
        shares=[rows[0].value for _, rows in shown],
    )
    return [f"{text}:", table, *map(caution, view.list_warnings(shown[0][1]))]
