"""A block of samples with its clock."""

from dataclasses import dataclass

from shm_service.arrays import Floats

MAX_CHANNELS = 256
MAX_CLOCK_ERROR_S = 600.0  # less than any two time zones are apart


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Packet:
    start_s: float  # Unix time of the first sample
    fs_hz: float
    channels: tuple[str, ...]
    samples: Floats  # samples by channels, in m/s2; NaN where missing

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.fs_hz

    @property
    def end_s(self) -> float:
        """The time at which the next packet's first sample is due."""
        return self.start_s + self.duration_s


@dataclass(frozen=True, slots=True, kw_only=True)
class Reading:
    """Slow values such as temperature, at one instant."""

    time_s: float
    values: dict[str, float]
