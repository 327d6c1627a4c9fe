"""What every method returns. A value that a method cannot give is None."""

from dataclasses import dataclass, field

from shm_service.arrays import Complexes, Floats

ACCEPT = 0.5  # the confidence from which a candidate is a mode


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Mode:
    """One mode, or one candidate for a mode, in one record."""

    frequency_hz: float
    frequency_sd_hz: float | None = None
    damping_ratio: float | None = None  # 0.02 means 2 % of critical
    damping_sd: float | None = None
    complex_shape: Complexes  # one entry a channel; NaN where the channel was left out
    shape_sd: Floats | None = None
    confidence: float  # a score from 0 to 1, not a probability
    reason: str | None = None  # why the confidence is under 0.5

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
    harmonics_hz: tuple[float, ...]  # machinery
    rejected: tuple[Mode, ...]
    left_out: dict[int, str]  # column, counted from 0, and the reason
    method: str = "ssi"
    notes: tuple[str, ...] = ()
    load_count: int | None = None  # uncorrelated loads, if the method counts them
    poles: Floats | None = None  # rows of frequency, damping and model order


@dataclass(slots=True, kw_only=True)
class Findings:
    """What a method hands back: every candidate, with its confidence."""

    candidates: list[Mode] = field(default_factory=list)
    harmonics_hz: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    load_count: int | None = None
    poles: Floats | None = None
