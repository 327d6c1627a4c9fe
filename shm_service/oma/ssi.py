"""Covariance-driven stochastic subspace identification (SSI) of one band.

The eigenvalues mu of the state matrix give the poles fs ln(mu). Poles that recur as the model
order grows are the candidates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from shm_service.arrays import Complexes, Integers
from shm_service.oma.bands import Band
from shm_service.oma.deviation import deviation_hz
from shm_service.oma.shapes import mac
from shm_service.oma.subspace import subspace

_MAX_DAMPING = 0.12
_MIN_SUPPORT = 0.3


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Candidate:
    """A pole that recurs over model orders."""

    frequency_hz: float
    damping_ratio: float
    shape: Complexes  # in the record's units
    support: float  # the share of the orders that have it
    band: Band
    # Each gives the frequency's deviation at one order. They are costly, so wait to be asked.
    deviations_hz: tuple[Callable[[], float], ...]

    @property
    def half_width_hz(self) -> float:
        return max(self.damping_ratio, 0.0) * self.frequency_hz


def candidates(band: Band) -> list[Candidate]:
    """Return the recurring poles in the band's own frequency range."""
    space = subspace(band)
    orders = space.orders
    solved = [space.eigenpairs(order) for order in orders]

    values = np.concatenate([pair[0] for pair in solved])
    shapes = np.concatenate([(space.outputs[:, : len(v)] @ v).T for _, v in solved])
    step = np.repeat(np.arange(len(orders)), orders)
    column = np.concatenate([np.arange(order) for order in orders])
    poles: Any = band.fs_hz * np.log(np.where(values.imag > 0, values, 1e-9))
    frequency_hz, damping = np.abs(poles) / (2 * np.pi), -poles.real / np.abs(poles)
    # A tone scatters around zero damping, and so does a light mode in a short record.
    least = -0.002 - 0.5 / (frequency_hz * band.duration_s)
    kept = np.flatnonzero(
        (frequency_hz > band.low_hz)
        & (frequency_hz < band.high_hz)
        & (damping > least)
        & (damping < _MAX_DAMPING)
    )

    found = []
    for cluster in _clusters(poles[kept], shapes[kept], step[kept]):
        members = kept[cluster]
        support = len(members) / len(orders)
        if support < _MIN_SUPPORT:
            continue
        centre_hz, centre_damping = np.median(frequency_hz[members]), np.median(damping[members])
        offsets = np.hypot(frequency_hz[members] / centre_hz - 1, damping[members] - centre_damping)
        central = members[offsets <= np.median(offsets)]
        unit = shapes[members] / np.linalg.norm(shapes[members], axis=1, keepdims=True)
        turned = unit * np.exp(-1j * np.angle(unit @ shapes[central[0]].conj()))[:, None]
        shape = np.median(turned.real, axis=0) + 1j * np.median(turned.imag, axis=0)
        found.append(
            Candidate(
                frequency_hz=float(centre_hz),
                damping_ratio=float(centre_damping),
                shape=shape * band.scale,
                support=support,
                band=band,
                deviations_hz=tuple(
                    partial(deviation_hz, band, space, values[i], solved[step[i]][1], column[i])
                    for i in central
                ),
            )
        )
    return found


def _clusters(poles: Complexes, shapes: Complexes, step: Integers) -> list[Integers]:
    """Group like poles, at most one from each order."""
    if len(poles) < 2:
        return []
    # Broad modes scatter more between orders, so the yardstick grows with the half-width.
    reach = 0.008 * np.abs(poles) + 0.4 * np.abs(poles.real)
    distance = np.abs(poles[:, None] - poles) / np.minimum.outer(reach, reach)
    distance += (1 - mac(shapes, shapes)) / 0.1
    distance[step[:, None] == step] = 1e6
    tree = linkage(np.maximum(distance, 0)[np.triu_indices(len(poles), 1)], "average")
    labels = fcluster(tree, 1.0, "distance")
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
