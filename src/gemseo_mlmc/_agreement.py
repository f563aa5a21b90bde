"""Whether two computations of the same values agree."""

from __future__ import annotations

import numpy as np

from gemseo_mlmc._typing import Array


def agree(new: Array, old: Array | float, share: float, slack: Array | float) -> bool:
    """Tell whether values are within a share of the old ones, plus a slack; NaN equals NaN."""
    # NumPy 1 takes no array as an absolute tolerance once a value is not finite.
    with np.errstate(invalid="ignore"):
        is_near = np.abs(new - old) <= slack + share * np.abs(old)
    return bool((is_near & np.isfinite(old) | np.isclose(new, old, 0, 0, True)).all())
