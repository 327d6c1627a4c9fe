"""Modes that are integrated exactly, step after step."""

import numpy as np

from shm_service.arrays import Complexes, Floats
from shm_service.dynamics import modal_states


class Oscillators:
    """q'' + 2 xi w q' + w^2 q = p, from rest, with p held over each sample.

    Stepping schemes would shift frequencies by as much as damage does.
    """

    def __init__(self, count: int, fs_hz: float) -> None:
        self._state = np.zeros(count, complex)
        self._fs_hz = fs_hz

    def accelerations(
        self, poles: Complexes, forces: Floats, gains: Complexes | float = 1.0
    ) -> Floats:
        """Return samples by modes. `gains` scales and delays each mode's ringing."""
        states, self._state = modal_states(poles, forces, 1 / self._fs_hz, self._state)
        return forces + 2 * (gains * poles**2 * states).real
