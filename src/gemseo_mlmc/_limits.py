"""The largest requests that are accepted."""

MAX_LEVELS = 64
MAX_BUDGET = 10**8
MAX_OUTPUT_SIZE = 10**6
MAX_OUTPUT_BYTES = 500 * 10**6
MAX_INPUTS = 10_000
MAX_LABELS = 10_000
MAX_FIELD_POINTS = 200_000
MAX_NESTING = 32
MAX_FORMULA = 10_000
"""In characters."""

MAX_POINTS = 2 * 10**7
"""The number of points in one group."""

MAX_VALUES = 5 * 10**8
"""The number of input and output values in one group: 4 GB."""


def get_max_points(n_inputs: int, n_outputs: int) -> int:
    """Return how many points a group can hold."""
    # A point is kept both in the unit cube and in the uncertain space.
    return min(MAX_POINTS, MAX_VALUES // (2 * n_inputs + n_outputs))
