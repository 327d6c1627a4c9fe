"""The Welch cross-spectral matrix of the latest segments: one segment in, one out."""

from collections import deque

import numpy as np
from scipy import fft

from shm_service.arrays import Complexes, Floats


class SlidingWelch:
    """S[f, a, b] = 2 mean(X_a conj(X_b)) / (fs sum(w^2)), over Hann segments that overlap by half.

    Each segment has its mean removed. A channel with a gap in a segment sits that segment out.
    The samples are kept and not their spectra, which would take twice the memory.
    """

    def __init__(self, channels: int, fs_hz: float, segment: int, segments: int) -> None:
        self.fs_hz, self.hop, self._segments = fs_hz, segment // 2, segments
        self.frequencies_hz = fft.rfftfreq(segment, 1 / fs_hz)
        self._taper = np.sin(np.pi * np.arange(segment) / segment)[:, None] ** 2
        self._halves: deque[Floats] = deque()
        self._pending: Floats = np.empty((0, channels), np.float32)
        self._sum = np.zeros((len(self.frequencies_hz), channels, channels), complex)
        self._counts = np.zeros((channels, channels), int)
        self._most = np.zeros(channels)

    @property
    def segments(self) -> int:
        return max(0, len(self._halves) - 1)

    def push(self, samples: Floats) -> None:
        """Take the next samples, however many."""
        pending = np.concatenate([self._pending, samples])
        whole = len(pending) // self.hop * self.hop
        self._pending = pending[whole:].copy()
        for start in range(0, whole, self.hop):
            self._halves.append(pending[start : start + self.hop].copy())
            if self.segments:
                self._add(self.segments - 1, 1)
            if self.segments > self._segments:
                self._add(0, -1)
                self._halves.popleft()
            self._renew_after_shock()

    def matrix(self) -> Complexes:
        """Return frequencies by channels by channels, in (m/s2)^2/Hz; NaN without data."""
        scale = np.full(len(self._sum), 2 / (self.fs_hz * np.sum(self._taper**2)))
        scale[[0, -1]] /= 2
        shares = np.where(self._counts > 0, 1 / np.maximum(self._counts, 1), np.nan)
        return self._sum * scale[:, None, None] * shares

    def _add(self, index: int, sign: int) -> None:
        segment = np.concatenate([self._halves[index], self._halves[index + 1]], dtype=float)
        whole = np.isfinite(segment).all(axis=0)
        segment[:, ~whole] = 0
        lines = fft.rfft((segment - segment.mean(axis=0)) * self._taper, axis=0)
        self._sum += (sign * lines)[:, :, None] * lines.conj()[:, None]
        self._counts += sign * np.outer(whole, whole)

    def _renew_after_shock(self) -> None:
        """Subtracting a huge segment leaves its round-off behind, so then sum again."""
        power = np.einsum("fcc->c", self._sum).real
        self._most = np.maximum(self._most, power)
        if np.any(power < 1e-6 * self._most):
            self._sum[:], self._counts[:], self._most[:] = 0, 0, 0
            for index in range(self.segments):
                self._add(index, 1)
