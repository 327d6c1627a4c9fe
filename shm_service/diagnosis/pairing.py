"""Which of the model's modes each measured mode is."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from shm_service.arrays import Flags, Floats, Integers
from shm_service.fe.eigen import Modes
from shm_service.fe.frame import Frame
from shm_service.oma.shapes import mac

_MIN_MAC = 0.8
_MIN_VISIBILITY = 0.05


def assign(cost: Floats, allowed: Flags) -> tuple[Integers, Integers]:
    """Return the rows and columns of the cheapest one-to-one choice among allowed pairs."""
    # A pair left out costs only a little more than the worst allowed one. Were it far more, a
    # chain of poor pairs would beat a set of perfect ones that is one pair shorter.
    forgone = 1.01 * cost[allowed].max(initial=0.0) + 1e-9
    rows, columns = linear_sum_assignment(np.where(allowed, cost, forgone))
    kept = allowed[rows, columns]
    return rows[kept], columns[kept]


def pair_with_model(
    frame: Frame, model: Modes, frequencies_hz: Floats, shapes: Floats, max_ratio: float
) -> tuple[Integers, Integers]:
    """Pair by shape and frequency. `shapes` is modes by the model's sensors, NaN if unmeasured."""
    sensors = np.flatnonzero(np.isfinite(shapes).any(axis=0)).tolist()
    likeness = mac(shapes, (frame.sensor_matrix @ model.vectors).T)
    gap = np.abs(np.log(frequencies_hz[:, None] / model.frequencies_hz))
    allowed = (likeness >= _MIN_MAC) & (gap <= np.log(max_ratio))
    allowed &= frame.visible(model, sensors) > _MIN_VISIBILITY
    return assign(1 - likeness + 0.3 * gap, allowed)
