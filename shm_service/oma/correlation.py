"""Correlation matrices at the first few lags of a long record."""

from functools import lru_cache

import numpy as np
from scipy import fft

from shm_service.arrays import Floats


def lag_sums(later: Floats, earlier: Floats, lags: int) -> Floats:
    """Return sum_t later(t + k) earlier(t)^T for k < lags, as lags by channels by channels.

    The record is cut into segments as long as the lag span. Pairing each segment with itself and
    the next is exact, and turns the work into a few large matrix products.
    """
    ahead = _segment_spectra(later, lags)
    behind = ahead if earlier is later else _segment_spectra(earlier, lags)
    # Real and imaginary parts stay apart, as real products are the faster ones.
    parts = np.empty((lags + 1, ahead.shape[1], behind.shape[1]), np.float32)
    for index, (later_bin, earlier_bin) in enumerate(zip(ahead, behind, strict=True)):
        paired = (np.subtract if index % 2 else np.add)(later_bin[:, :-1], later_bin[:, 1:])
        np.matmul(paired, earlier_bin[:, :-1].T, out=parts[index])
    quarters = parts.reshape(lags + 1, 2, later.shape[1], 2, earlier.shape[1])
    real = quarters[:, 0, :, 0] + quarters[:, 1, :, 1]
    imaginary = quarters[:, 1, :, 0] - quarters[:, 0, :, 1]
    return fft.irfft(real + 1j * imaginary, 2 * lags, axis=0)[:lags]


def _segment_spectra(samples: Floats, span: int) -> Floats:
    """Return bins by (real, then imaginary channels) by segments, with an empty segment last."""
    segments, width = -(-len(samples) // span) + 1, samples.shape[1]
    padded = np.empty((width, segments * span), np.float32)
    padded[:, : len(samples)], padded[:, len(samples) :] = samples.T, 0
    return (_dft(span) @ padded.reshape(-1, span).T).reshape(span + 1, 2 * width, segments)


@lru_cache(maxsize=8)
def _dft(span: int) -> Floats:
    angle = np.pi / span * np.outer(np.arange(span + 1), np.arange(span))
    return np.stack([np.cos(angle), -np.sin(angle)], axis=1).reshape(-1, span).astype(np.float32)
