"""What it takes to draw a structure, whatever its kind."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from shm_service.arrays import Floats

FRONT = np.array([[1.0, 0, 0], [0, 1, 0]])
# Seen from above and from one side, with z up.
OBLIQUE = np.array([[0.94, 0.34, 0], [-0.17, 0.47, 0.87]])


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Sketch:
    lines_m: Floats  # lines by points by (x, y, z)
    motion: sparse.csr_array  # gives the displacements of `lines_m`, flattened
    view: Floats  # 2 by 3, from space to the page
    supports_m: Floats  # points by (x, y, z)
    sensors_m: Floats
    springs_m: Floats = field(default_factory=lambda: np.empty((0, 3)))
    labels: list[tuple[str, Floats]] = field(default_factory=list)
