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
    bins, _, segments, width = ahead.shape
    shift = np.where(np.arange(bins) % 2, -1, 1).astype(np.float32)[:, None, None, None]
    paired = ahead[:, :, :-1] + shift * ahead[:, :, 1:]
    # Real and imaginary parts stay apart, as real products are the faster ones.
    parts = paired.transpose(0, 1, 3, 2)[:, :, None] @ behind[:, None, :, : segments - 1]
    cross = parts[:, 0, 0] + parts[:, 1, 1] + 1j * (parts[:, 1, 0] - parts[:, 0, 1])
    return fft.irfft(cross, 2 * lags, axis=0)[:lags].reshape(lags, width, -1)


def _segment_spectra(samples: Floats, span: int) -> Floats:
    """Return bins by (real, imaginary) by segments by channels, with an empty segment last."""
    segments, width = -(-len(samples) // span) + 1, samples.shape[1]
    padded = np.zeros((segments * span, width), np.float32)
    padded[: len(samples)] = samples
    columns = padded.reshape(segments, span, width).transpose(1, 0, 2).reshape(span, -1)
    return (_dft(span) @ columns).reshape(span + 1, 2, segments, width)


@lru_cache(maxsize=8)
def _dft(span: int) -> Floats:
    angle = np.pi / span * np.outer(np.arange(span + 1), np.arange(span))
    return np.stack([np.cos(angle), -np.sin(angle)], axis=1).reshape(-1, span).astype(np.float32)
