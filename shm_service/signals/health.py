"""Whether a channel is fit for analysis."""

import numpy as np

from shm_service.arrays import Floats

MAX_MISSING_RATIO = 0.5


def missing_ratio(column: Floats) -> float:
    return 1 - np.count_nonzero(np.isfinite(column)) / len(column)


def fault(column: Floats) -> str | None:
    """Return what makes a channel useless, or None."""
    known = np.isfinite(column)
    values = column if known.all() else column[known]
    if len(values) == 0:
        return "silent"
    if len(values) < (1 - MAX_MISSING_RATIO) * len(column):
        return "mostly missing"
    if values.min() == values.max():
        return "constant"
    return None


def rms(column: Floats) -> float | None:
    """Return the RMS about the mean, so that gravity does not count."""
    values = column[np.isfinite(column)]
    return float(values.std(dtype=float)) if len(values) else None
