"""Correlation matrices at the first few lags of a long record."""

from functools import lru_cache

import numpy as np
from scipy import fft

from shm_service.arrays import Floats

_CHUNK = 60_000  # values at a time, so that they stay in the cache


def lag_sums(later: Floats, earlier: Floats, lags: int) -> Floats:
    """Return sum_t later(t + k) earlier(t)^T for k < lags, as lags by channels by channels.

    The record is cut into segments as long as the lag span. Pairing each segment with itself and
    the next is exact, and turns the work into a few large matrix products.
    """
    # Real and imaginary parts stay apart, as real products are the faster ones.
    parts = np.zeros((lags + 1, 2 * later.shape[1], 2 * earlier.shape[1]), np.float32)
    shift = np.where(np.arange(lags + 1) % 2, -1, 1).astype(np.float32)[:, None, None]
    step = max(48, _CHUNK // (lags * later.shape[1])) * lags
    for start in range(0, len(later), step):
        segments = -(-min(step, len(later) - start) // lags) + 1
        ahead = _segment_spectra(later[start:], lags, segments)
        behind = ahead if earlier is later else _segment_spectra(earlier[start:], lags, segments)
        paired = ahead[:, :, 1:] * shift
        paired += ahead[:, :, :-1]
        parts += paired @ behind[:, :, :-1].mT
    quarters = parts.reshape(lags + 1, 2, later.shape[1], 2, earlier.shape[1])
    real = quarters[:, 0, :, 0] + quarters[:, 1, :, 1]
    imaginary = quarters[:, 1, :, 0] - quarters[:, 0, :, 1]
    return fft.irfft(real + 1j * imaginary, 2 * lags, axis=0)[:lags]


def _segment_spectra(samples: Floats, span: int, segments: int) -> Floats:
    """Return bins by (real, then imaginary channels) by segments, with zeros past the end.

    Taken about a segment's middle, the real part needs only its even half and the imaginary part
    its odd half. That halves the work, and the common phase cancels in every product.
    """
    samples, width = samples[: segments * span], samples.shape[1]
    padded = np.empty((width, segments * span), np.float32)
    padded[:, : len(samples)], padded[:, len(samples) :] = samples.T, 0
    columns = np.ascontiguousarray(padded.reshape(-1, span).T)
    cosines, sines = _dft(span)
    head, tail = columns[: cosines.shape[1]], columns[::-1][: cosines.shape[1]]
    spectra = np.empty((span + 1, 2, columns.shape[1]), np.float32)
    np.matmul(cosines, head + tail, out=spectra[:, 0])
    np.matmul(sines, head - tail, out=spectra[:, 1])
    return spectra.reshape(span + 1, 2 * width, segments)


@lru_cache(maxsize=16)
def _dft(span: int) -> tuple[Floats, Floats]:
    offsets = (span - 1) / 2 - np.arange((span + 1) // 2)
    angle = np.pi / span * np.outer(np.arange(span + 1), offsets)
    once = np.where(offsets == 0, 0.5, 1)  # a middle sample is in both halves
    return (once * np.cos(angle)).astype(np.float32), np.sin(angle).astype(np.float32)
