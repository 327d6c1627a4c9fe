"""Guaranteed bounds on a frame's axial forces, when its stiffnesses and loads have ranges.

Solve the stiffest frame. Any other frame's forces differ from those by a self-stress. If no
flexibility grows by more than the ratio d, compatibility keeps that self-stress below d / 2 of the
solution in the energy norm. An element of stiffness k and row b feels at most sqrt(k r) of it,
where r = 1 - k b K^-1 b is its redundancy, which is zero where statics alone decide the force.
"""

import numpy as np
from scipy import sparse

from shm_service.arrays import Floats
from shm_service.fe.factor import Factor
from shm_service.fe.model import Model

_CHUNK = 256  # right-hand sides held at once


def tension_bounds(frame: Model, stretch: sparse.csr_array) -> tuple[Floats, Floats]:
    """`stretch` gives each element's elongation. Returns the least and the most tension."""
    least, most = map(np.concatenate, frame.properties.extremes(frame.force_weights))
    forces = frame.force_patterns @ ((least + most) / 2)
    swings = sparse.csc_array(
        (frame.force_patterns * ((most - least) / 2)).tocsc()[:, most > least]
    )
    if not forces.any() and not swings.nnz:
        return np.zeros(stretch.shape[0]), np.zeros(stretch.shape[0])
    soft, stiff = frame.properties.extremes(frame.stiffness_weights)
    factor, axial = Factor(frame.stiffness_form.matrix(stiff)), stiff[0][:, 0]
    moved = factor.solve(forces)
    energy, radius = np.sqrt(forces @ moved), np.zeros(len(axial))
    for first in range(0, swings.shape[1], _CHUNK):
        some = swings[:, first : first + _CHUNK].toarray()
        response = factor.solve(some)
        energy += np.sqrt(np.abs(np.sum(some * response, axis=0))).sum()
        radius += axial * np.abs(stretch @ response).sum(axis=1)
    growth = (
        max(np.max(b[a > 0] / a[a > 0], initial=1) for a, b in zip(soft, stiff, strict=True)) - 1
    )
    for first in range(0, len(axial) if growth else 0, _CHUNK):
        part = slice(first, first + _CHUNK)
        rows = stretch[part].toarray().T
        redundancy = 1 - axial[part] * np.sum(rows * factor.solve(rows), axis=0)
        radius[part] += growth / 2 * energy * np.sqrt(axial[part] * np.maximum(redundancy, 0))
    middle = axial * (stretch @ moved)
    return middle - radius, middle + radius
