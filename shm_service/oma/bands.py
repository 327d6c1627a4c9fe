"""One FFT of the record, cut into bands at falling sample rates.

A subspace fit resolves about two octaves well, and nobody tells us where the modes are. So each
band has a quarter of the rate of the one before, and answers for its own two octaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from shm_service.arrays import Complexes, Flags, Floats

MIN_SAMPLES = 300
MIN_CYCLES = 15
_RATIO = 4
_BURST_BLOCK, _BURST_POWER = 32, 3.0
# Shares of a band's rate. Neighbours overlap, so that no mode sits on an edge in both.
_LOW, _HIGH, _HIGH_OF_FIRST, _FLATTEN_BELOW = 0.08, 0.40, 0.48, 0.05


@dataclass(frozen=True, slots=True, kw_only=True)
class Spectrum:
    """The Fourier transform of a detrended, tapered record."""

    lines: Complexes  # frequencies by channels
    fs_hz: float
    weights: Floats  # the taper over the padded length; 0 in gaps
    scale: Floats  # what each channel was divided by
    duration_s: float

    @property
    def step_hz(self) -> float:
        return self.fs_hz / len(self.weights)


@dataclass(frozen=True, slots=True, kw_only=True)
class Band:
    """The record below some frequency, each channel scaled to unit power."""

    lines: Complexes
    levelled_lines: Complexes  # of the samples with their bursts turned down
    samples: Floats
    weights: Floats
    calm: Floats  # 1 for each sample, but in a burst the usual power over the burst's
    scale: Floats
    fs_hz: float
    low_hz: float
    high_hz: float
    duration_s: float

    @property
    def step_hz(self) -> float:
        return self.fs_hz / len(self.samples)


def transform(samples: Floats, fs_hz: float, present: Flags) -> Spectrum:
    """Transform samples by channels. Instants that are not `present` get weight zero."""
    count = len(samples)
    known = slice(None) if present.all() else present
    time = np.linspace(-1, 1, count)[known]
    time -= time.mean()
    unit = _RATIO ** (_band_count(count) - 1) * 2
    length = fft.next_fast_len(-(-count // unit), real=True) * unit
    weights = np.zeros(length, np.float32)
    weights[:count] = _taper(count) * present
    padded = np.zeros((samples.shape[1], length), np.float32)
    scale = np.empty(samples.shape[1])
    for channel, column in enumerate(samples.T):
        values = column[known].astype(float)
        values -= values.mean()
        values -= time * (time @ values / (time @ time))
        scale[channel] = np.abs(values).max() or 1.0
        padded[channel, :count][known] = values / scale[channel]
    padded *= weights
    return Spectrum(
        lines=fft.rfft(padded).T,
        fs_hz=fs_hz,
        weights=weights,
        scale=scale,
        duration_s=count / fs_hz,
    )


def bands(spectrum: Spectrum) -> Iterator[Band]:
    """Yield the bands, highest first."""
    last = _band_count(round(spectrum.duration_s * spectrum.fs_hz)) - 1
    for level in range(last + 1):
        factor = _RATIO**level
        fs_hz, length = spectrum.fs_hz / factor, len(spectrum.weights) // factor
        low_hz = MIN_CYCLES / spectrum.duration_s if level == last else _LOW * fs_hz
        flatten_hz = min(_FLATTEN_BELOW * fs_hz, 0.6 * low_hz)
        lines = spectrum.lines[: length // 2 + 1].copy(order="F")
        _flatten(lines, round(flatten_hz / spectrum.step_hz))
        samples = fft.irfft(lines.T, length)
        deviation = np.maximum(np.sqrt(np.mean(samples**2, axis=1)), np.float32(1e-20))
        samples /= deviation[:, None]
        lines /= deviation
        calm = _calm(samples)
        yield Band(
            lines=lines,
            levelled_lines=fft.rfft(samples * np.sqrt(calm)).T if calm.min() < 0.5 else lines,
            samples=samples.T,
            calm=calm,
            weights=spectrum.weights.reshape(length, factor).mean(axis=1),
            scale=spectrum.scale * deviation,
            fs_hz=fs_hz,
            low_hz=low_hz,
            high_hz=(_HIGH if level else _HIGH_OF_FIRST) * fs_hz,
            duration_s=spectrum.duration_s,
        )


def _calm(samples: Floats) -> Floats:
    """Without these weights three lorries would outvote ten minutes of ambient vibration."""
    power = np.einsum("ct,ct->t", samples, samples)
    blocks = np.add.reduceat(power, np.arange(0, len(power), _BURST_BLOCK))
    blocks = uniform_filter1d(maximum_filter1d(blocks, 5), 3)
    usual = _BURST_POWER * max(np.median(blocks), 1e-4 * blocks.mean(), 1e-30)
    centres = (np.arange(len(blocks)) + 0.5) * _BURST_BLOCK
    weights = usual / np.maximum(blocks, usual)
    return np.interp(np.arange(len(power)), centres, weights).astype(np.float32)


def _band_count(samples: int) -> int:
    return 1 + max(0, int(np.log(samples / (2 * MIN_SAMPLES)) / np.log(_RATIO)))


def _taper(count: int) -> Floats:
    """A Tukey window, 2 % at each end."""
    edge = np.minimum(np.arange(count) + 0.5, np.arange(count, 0, -1) - 0.5) / (0.02 * count)
    return np.sin(0.5 * np.pi * np.minimum(edge, 1)) ** 2


def _flatten(lines: Complexes, count: int) -> None:
    """Press the first lines down to the band's usual level, in place.

    Drift and the lower bands' modes would use up model order. So would the edge of a high-pass.
    """
    power = np.abs(lines) ** 2
    above = power[count:]
    level = np.median(above[:: 1 + len(above) // 512], axis=0) * 2
    lines[:count] *= np.sqrt(level / np.maximum(power[:count], np.maximum(level, 1e-30)))
