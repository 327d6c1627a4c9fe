"""Faults of sensors and of their loggers' clocks."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from shm_service.arrays import Floats
from shm_service.toml_file import NonNegative, Positive, Table

Axis = Literal["x", "y", "z"]
Kind = Literal[
    "silent",
    "flat",
    "clipped",
    "noisy",
    "spiking",
    "gain",
    "flipped",
    "turned",
    "wrong rate",
    "clock offset",
    "clock drift",
]
# For each kind, the keys that it needs, and those that it may have.
_KEYS: dict[Kind, tuple[set[str], set[str]]] = {
    "silent": ({"channel"}, set()),
    "flat": ({"channel"}, {"level_m_s2"}),
    "clipped": ({"channel", "level_m_s2"}, set()),
    "noisy": ({"channel", "level_m_s2"}, set()),
    "spiking": ({"channel", "level_m_s2"}, {"per_minute"}),
    "gain": ({"channel", "factor"}, set()),
    "flipped": ({"channel"}, set()),
    "turned": ({"channel", "angle_deg"}, {"towards"}),
    "wrong rate": ({"device", "factor"}, {"stamps"}),
    "clock offset": ({"device", "offset_s"}, set()),
    "clock drift": ({"device", "drift_ppm"}, {"stamps"}),
}


class Spell(Table):
    from_s: NonNegative = 0.0
    to_s: Positive = math.inf

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.from_s >= self.to_s:
            raise ValueError("it needs from_s < to_s")
        return self


class Fault(Spell):
    kind: Kind
    channel: str | None = None
    device: int | None = Field(default=None, ge=1)
    level_m_s2: NonNegative = 0.0
    per_minute: Positive = 6.0
    factor: float = Field(default=1.0, ge=0.1, le=10)
    angle_deg: float = 0.0
    towards: Axis | None = None
    offset_s: float = Field(default=0.0, ge=-86_400, le=86_400)
    drift_ppm: float = Field(default=0.0, ge=-10_000, le=10_000)
    # "true" stamps come from a good clock; "counted" ones from the samples and the stated rate.
    stamps: Literal["true", "counted"] = "counted"

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        needed, allowed = _KEYS[self.kind]
        if missing := needed - self.model_fields_set:
            raise ValueError(f"a {self.kind!r} fault needs {' and '.join(sorted(missing))}")
        if extra := self.model_fields_set - needed - allowed - {"kind", "from_s", "to_s"}:
            raise ValueError(f"a {self.kind!r} fault takes no {min(extra)}; remove it")
        return self

    @property
    def pace(self) -> float:
        """The logger's true rate over its stated one."""
        return self.factor * (1 + 1e-6 * self.drift_ppm)

    def true_s(self, stamp_s: float) -> float:
        """Return the time at which a sample with this stamp was really taken."""
        if self.stamps == "true":
            return stamp_s
        return self.from_s + (stamp_s - self.offset_s - self.from_s) / self.pace

    def spoil(
        self, values: Floats, across: Floats, fs_hz: float, rng: np.random.Generator
    ) -> Floats:
        """Return a channel's samples with this fault. `across` is the motion square to its axis."""
        level, count = self.level_m_s2, len(values)
        match self.kind:
            case "silent":
                return np.full(count, np.nan)
            case "flat":
                return np.full(count, level)
            case "clipped":
                return np.clip(values, -level, level)
            case "noisy":
                return values + rng.normal(0, level, count)
            case "spiking":
                hits = rng.random(count) < self.per_minute / 60 / fs_hz
                heights = level * rng.uniform(0.5, 1.5, count) * rng.choice([-1, 1], count)
                return values + hits * heights
            case "flipped":
                return -values
            case "turned":
                angle = math.radians(self.angle_deg)
                return math.cos(angle) * values + math.sin(angle) * across
        return self.factor * values
