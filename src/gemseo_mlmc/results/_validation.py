"""The held-out predictions of a result's runs, as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gemseo_mlmc.emulator._posterior import Posterior
from gemseo_mlmc.functionals._layout import name_columns
from gemseo_mlmc.results._record import StudyRecord


def tabulate_validation(posterior: Posterior, record: StudyRecord) -> pd.DataFrame:
    """Return a row for each run and output component."""
    names = name_columns(record.output_sizes)
    tables = []
    for level in posterior.runs:
        actual, predicted, errors = posterior.hold_out(level)
        columns = {
            "level": record.level_names[level],
            "output": np.tile(names, len(actual)),
            "actual": actual.ravel(),
            "predicted": predicted.ravel(),
            "standard_error": errors.ravel(),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
