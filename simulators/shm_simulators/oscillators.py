"""Exact integration of modes, and the accelerometer that reads them."""

import numpy as np
from scipy.signal import lfilter

from shm_service.arrays import Complexes, Floats


def accelerometer_gain(pole: Complexes, natural_hz: float, damping_ratio: float) -> Complexes:
    """1 / (1 - b^2 + 2 i xi b), for a motion exp(pole t); b is its frequency over the sensor's."""
    s = pole / (2 * np.pi * natural_hz)
    return np.asarray(1 / (1 + s**2 + 2 * damping_ratio * s), complex)


class Oscillators:
    """q'' + 2 xi w q' + w^2 q = p, from rest, with p held over each sample.

    With q = 2 Re z, z' = pole z + p / (2 i wd) has an exact step. Stepping schemes shift
    frequencies by as much as damage does.
    """

    def __init__(self, count: int, fs_hz: float) -> None:
        self._state = np.zeros(count, complex)
        self._fs_hz = fs_hz

    def accelerations(
        self, poles: Complexes, forces: Floats, gains: Complexes | float = 1.0
    ) -> Floats:
        """Return samples by modes. `gains` scales and delays each mode's ringing."""
        steps = np.exp(poles / self._fs_hz)
        inputs = (steps - 1) / poles / (2j * poles.imag)
        states = np.empty(forces.shape, complex)
        for mode, (step, scale) in enumerate(zip(steps, inputs, strict=True)):
            states[:, mode], (self._state[mode],) = lfilter(
                [0, scale], [1, -step], forces[:, mode], zi=[self._state[mode]]
            )
        return forces + 2 * (gains * poles**2 * states).real
