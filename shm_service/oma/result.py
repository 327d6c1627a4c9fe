"""What an identification returns."""

from dataclasses import dataclass

from shm_service.arrays import Complexes, Floats


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Mode:
    """One mode, or one candidate for a mode, in one record."""

    frequency_hz: float
    frequency_sd_hz: float
    damping_ratio: float  # 0.02 means 2 % of critical
    complex_shape: Complexes  # one entry a channel; NaN where the channel was left out
    confidence: float  # a score from 0 to 1, not a probability; modes have 0.5 or more
    reason: str | None = None  # why a candidate was rejected

    @property
    def shape(self) -> Floats:
        """The real shape, one entry a channel, scaled so that the largest is +1."""
        return self.complex_shape.real


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Identification:
    """The modes of one record, lowest first. Having none is a valid result."""

    fs_hz: float
    samples: int
    modes: tuple[Mode, ...]
    harmonics_hz: tuple[float, ...]  # steady tones, such as machinery
    rejected: tuple[Mode, ...]
    left_out: dict[int, str]  # column, counted from 0, and the reason
