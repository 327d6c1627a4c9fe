"""The first-order standard deviation of an SSI pole."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from shm_service.arrays import Complexes
from shm_service.oma.bands import Band
from shm_service.oma.subspace import Subspace

# First order runs this much short of the scatter that benchmarks/identification.py measures.
_CALIBRATION = 1.12


def deviation_hz(band: Band, space: Subspace, mu: complex, vectors: Complexes, index: int) -> float:
    """Return the deviation of the frequency of pole `mu`, whose state vector is column `index`.

    The error of mu is the mean of u(t) v(t), where v is the modal coordinate estimated from the
    past and u the error of its one-step prediction. Both are filtered copies of the record, so
    the variance follows from their spectra near the pole.
    """
    ahead, behind = space.filters(vectors, index)
    rows, length = len(behind), len(band.samples)
    centre = np.angle(mu) / (2 * np.pi) * length
    reach = max(0.03 * length, 8 * abs(np.log(abs(mu))) / (2 * np.pi) * length, 30)
    near = slice(max(1, int(centre - reach)), min(len(band.lines), int(centre + reach) + 1))
    angle = 2 * np.pi / length * np.arange(near.start, near.stop)
    turn = np.exp(1j * angle)
    powers = np.empty((rows + 1, len(turn)), np.complex64)
    powers[0] = 1
    for row in range(rows):
        powers[row + 1] = powers[row] * turn

    def filtered(taps: Complexes) -> Complexes:
        parts = taps.astype(np.complex64) @ band.lines[near].T
        return (parts * powers[: len(taps)]).sum(axis=0).astype(complex)

    u = filtered(ahead) * (turn - mu)
    v = filtered(behind.conj()[::-1]) * powers[rows].conj()
    variance = uniform_filter1d(np.abs(u) ** 2, 15) @ np.abs(v) ** 2 / length**4
    # That holds for a steady record. Bursts and gaps change it by this ratio.
    size = fft.next_fast_len(len(turn))
    u_power, v_power = np.abs(fft.ifft(u, size)) ** 2, np.abs(fft.ifft(v, size)) ** 2
    emphasis = space.emphasis[np.arange(size) * length // size]
    ratio = np.mean(u_power * v_power * emphasis**2) / (u_power.mean() * v_power.mean() + 1e-300)
    angle_sd = np.sqrt(max(variance * ratio, 0) / 2) / abs(mu)
    return float(_CALIBRATION * angle_sd * band.fs_hz / (2 * np.pi))
