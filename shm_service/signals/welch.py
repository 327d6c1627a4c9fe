"""The Welch cross-spectral matrix of the latest segments: one segment in, one out."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

from shm_service.arrays import Complexes, Floats

Taper = Literal["hann", "rectangular"]
TAPERS = ("hann", "rectangular")


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class WelchMatrix:
    """S[f, a, b] = 2 mean(X_a conj(X_b)) / (fs sum(w^2)), over segments that overlap by half.

    Each segment has its mean removed. A channel with a gap in a segment sits that segment out.
    """

    matrix: Complexes  # in (m/s2)^2/Hz; NaN where there is no data
    fs_hz: float
    segments: int
    taper: Taper = "hann"


def default_segment(samples: int, longest: int = 8192) -> int:
    """A power of two that gives 30 to 60 averages, or half as many if the record is short."""
    wanted = max(32, samples / 16, min(256, samples / 8))
    return int(min(longest, 2 ** math.floor(math.log2(wanted))))


def taper_of(name: Taper, segment: int) -> Floats:
    return np.sin(np.pi * np.arange(segment) / segment) ** 2 if name == "hann" else np.ones(segment)


def welch_matrix(samples: Floats, fs_hz: float, segment: int, taper: Taper) -> WelchMatrix:
    """The matrix of a whole record, at once."""
    total = _Sum(samples.shape[1], fs_hz, taper_of(taper, segment))
    segments = np.lib.stride_tricks.sliding_window_view(samples, segment, axis=0)[:: segment // 2]
    for first in range(0, len(segments), 64):
        total.add(
            segments[first : first + 64].astype(float), np.ones(len(segments[first : first + 64]))
        )
    return total.mean(taper)


class _Sum:
    def __init__(self, channels: int, fs_hz: float, taper: Floats) -> None:
        self.fs_hz, self.taper = fs_hz, taper
        self.products = np.zeros((len(taper) // 2 + 1, channels, channels), complex)
        self.counts = np.zeros((channels, channels))

    def add(self, segments: Floats, signs: Floats) -> None:
        """Add or take away segments by channels by samples, which are overwritten."""
        means = segments.mean(axis=2, keepdims=True)
        whole = np.isfinite(means[:, :, 0])
        segments[~whole], means[~whole] = 0, 0
        segments -= means
        segments *= self.taper
        lines = np.ascontiguousarray(fft.rfft(segments).transpose(2, 0, 1))
        self.products += lines.transpose(0, 2, 1) @ (lines.conj() * signs[:, None])
        self.counts += (whole.T * signs) @ whole

    def mean(self, taper: Taper) -> WelchMatrix:
        scale = np.full(len(self.products), 2 / (self.fs_hz * np.sum(self.taper**2)))
        scale[[0, -1]] /= 2
        shares = np.where(self.counts > 0, 1 / np.maximum(self.counts, 1), np.nan)
        matrix = np.multiply(self.products, scale[:, None, None] * shares, dtype=complex)
        return WelchMatrix(
            matrix=matrix, fs_hz=self.fs_hz, segments=int(self.counts.max()), taper=taper
        )


class SlidingWelch:
    """It keeps the samples and not their spectra, which would take twice the memory."""

    def __init__(self, channels: int, fs_hz: float, segment: int, segments: int) -> None:
        self.fs_hz, self.hop, self._segments = fs_hz, segment // 2, segments
        self.frequencies_hz = fft.rfftfreq(segment, 1 / fs_hz)
        self._halves: deque[Floats] = deque()  # each is channels by samples
        self._pending: Floats = np.empty((0, channels), np.float32)
        self._sum = _Sum(channels, fs_hz, taper_of("hann", segment))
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
            self._halves.append(pending[start : start + self.hop].T.copy())
            if self.segments > self._segments:
                self._add([self.segments - 1, 0], [1, -1])
                self._halves.popleft()
                self._renew_after_shock()
            elif self.segments:
                self._add([self.segments - 1], [1])
            self._most = np.maximum(self._most, self._power())

    def snapshot(self) -> WelchMatrix:
        return self._sum.mean("hann")

    def _add(self, indices: list[int], signs: list[int]) -> None:
        segments = [np.hstack([self._halves[i], self._halves[i + 1]], dtype=float) for i in indices]
        self._sum.add(np.array(segments), np.array(signs, float))

    def _power(self) -> Floats:
        return np.einsum("fcc->c", self._sum.products.real)

    def _renew_after_shock(self) -> None:
        """Subtracting a huge segment leaves its round-off behind, so then sum again."""
        if np.any(self._power() < 1e-6 * self._most):
            self._sum.products[:], self._sum.counts[:], self._most[:] = 0, 0, 0
            for index in range(self.segments):
                self._add([index], [1])
