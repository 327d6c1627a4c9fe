"""The devices that sample and stamp the channels, each by its own clock."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from shm_service.arrays import Floats
from shm_service.signals.packet import Packet
from shm_simulators.faults import Fault

REACH = 16  # samples on each side that a resampled one draws on
_PACKETS = 12  # in a single window


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Take:
    """What one device recorded without a break."""

    number: int  # of the device, from 1
    channels: tuple[str, ...]
    samples: Floats
    fs_hz: float  # as stated
    stamp_s: float
    stamp_step_s: float

    def part(self, first: int, stop: int, epoch_s: float) -> Packet | None:
        """Return some of the samples as a packet, unless there is nothing in them to send."""
        samples = self.samples[first:stop]
        if not np.isfinite(samples).any():
            return None
        start_s = epoch_s + self.stamp_s + first * self.stamp_step_s
        return Packet(start_s=start_s, fs_hz=self.fs_hz, channels=self.channels, samples=samples)

    def between(self, first_s: float, last_s: float, epoch_s: float) -> list[Packet]:
        """Return the packets whose stamps span a window."""
        low, high = ((time_s - self.stamp_s) / self.stamp_step_s for time_s in (first_s, last_s))
        size = math.ceil((high - low) / _PACKETS - 1e-3)
        firsts = range(math.floor(low + 1e-3), math.ceil(high - 1e-3), size)
        return [packet for i in firsts if (packet := self.part(i, i + size, epoch_s))]


class Loggers:
    def __init__(self, channels: Sequence[str], devices: int, fs_hz: float) -> None:
        self._channels, self._fs_hz = channels, fs_hz
        self._groups = np.array_split(np.arange(len(channels)), min(devices, len(channels)))
        self._tail = np.zeros((2 * REACH, len(channels)))

    def takes(self, samples: Floats, start: int, faults: Sequence[Fault]) -> Iterator[Take]:
        """Record the next samples of the true motion, of which the first has the index `start`."""
        held = np.concatenate([self._tail, samples])
        self._tail, fs_hz = held[-2 * REACH :], self._fs_hz
        for number, columns in enumerate(self._groups, 1):
            values, stamp_s, step_s = samples[:, columns], start / fs_hz, 1 / fs_hz
            if fault := next((f for f in faults if f.device == number), None):
                # It runs REACH samples behind, since resampling needs what follows.
                origin = round(fault.from_s * fs_hz)
                first, stop = (
                    math.ceil((index - REACH - origin) * fault.pace)
                    for index in (start, start + len(samples))
                )
                first = max(0, first) if start >= origin else first
                positions = origin - start + 2 * REACH + np.arange(first, stop) / fault.pace
                values = _resampled(held[:, columns], positions)
                step_s /= fault.pace if fault.stamps == "true" else 1
                stamp_s = origin / fs_hz + fault.offset_s + first * step_s
            yield Take(
                number=number,
                channels=tuple(self._channels[column] for column in columns),
                samples=values,
                fs_hz=fs_hz,
                stamp_s=stamp_s,
                stamp_step_s=step_s,
            )


def _resampled(samples: Floats, positions: Floats) -> Floats:
    """Lanczos interpolation."""
    near = np.floor(positions).astype(int)[:, None] + np.arange(1 - REACH, REACH + 1)
    distance = near - positions[:, None]
    weights = np.sinc(distance) * np.sinc(distance / REACH)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.einsum("tk,tkc->tc", weights, samples[np.clip(near, 0, len(samples) - 1)])
