"""The scenario file: a beam, what shakes it, its sensors, and a timeline."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from shm_service.text import checked_topic_level
from shm_service.toml_file import Name, NonNegative, Positive, Table

REFERENCE_TEMPERATURE_C = 15.0
Scatter = Annotated[float, Field(ge=0, le=0.2)]


class Beam(Table):
    spans_m: list[Positive] = Field(min_length=1, max_length=20)
    ei_n_m2: Positive
    mass_kg_m: Positive
    damping_ratio: float = Field(default=0.015, gt=0, le=0.3)
    stiffness_scatter: Scatter = 0.0
    mass_scatter: Scatter = 0.0
    stiffness_per_c: float = Field(default=0.0, ge=-0.01, le=0.01)


class Wind(Table):
    rms_n_m: Positive
    corner_hz: Positive = 2.0


class Traffic(Table):
    vehicles_per_minute: float = Field(gt=0, le=600)
    weight_n: Positive = 20_000.0
    speed_m_s: float = Field(default=15.0, ge=0.1)


class Sensors(Table):
    at_m: dict[Name, NonNegative] = Field(min_length=1, max_length=256)
    fs_hz: float = Field(ge=1, le=100_000)
    devices: int = Field(default=1, ge=1)
    noise_m_s2: NonNegative = 1e-4
    range_m_s2: Positive = 19.6
    natural_hz: Positive | None = None
    damping_ratio: Positive = 0.7
    gain_scatter: Scatter = 0.0


class Damage(Table):
    from_m: NonNegative
    to_m: Positive
    loss: float = Field(ge=0, lt=1)


class Event(Table):
    at_s: NonNegative
    temperature_c: float | None = Field(default=None, ge=-60, le=90)
    axial_force_n: float | None = None
    damage: Damage | None = None


@dataclass(frozen=True, slots=True)
class Condition:
    temperature_c: float
    axial_force_n: float  # tension positive
    damage: tuple[Damage, ...]  # where two overlap, the later holds


class Scenario(Table):
    structure: Annotated[str, AfterValidator(checked_topic_level)]
    duration_s: Positive
    seed: int = Field(default=0, ge=0)
    beam: Beam
    wind: Wind | None = None
    traffic: Traffic | None = None
    sensors: Sensors
    timeline: list[Event] = []

    @model_validator(mode="after")
    def _fits_the_beam(self) -> Self:
        length_m = sum(self.beam.spans_m)
        if not self.wind and not self.traffic:
            raise ValueError("nothing shakes the beam; add [wind] or [traffic]")
        if self.duration_s * self.sensors.fs_hz < 1:
            raise ValueError(f"duration_s = {self.duration_s:g} holds no sample; raise it")
        for name, at_m in self.sensors.at_m.items():
            if at_m > length_m:
                raise ValueError(
                    f"sensors.at_m.{name} = {at_m:g} is off the beam; give 0 to {length_m:g}"
                )
        for index, event in enumerate(self.timeline, 1):
            if event.damage and not event.damage.from_m < event.damage.to_m <= length_m:
                raise ValueError(f"timeline[{index}].damage needs from_m < to_m <= {length_m:g}")
            if index > 1 and event.at_s < self.timeline[index - 2].at_s:
                raise ValueError(
                    f"timeline[{index}].at_s = {event.at_s:g} is out of order; sort them"
                )
        return self

    def condition(self, time_s: float) -> Condition:
        """Temperature and force run straight from one entry to the next; damage comes at once."""

        def ramp(key: str, default: float) -> float:
            given = [(e.at_s, v) for e in self.timeline if (v := getattr(e, key)) is not None]
            return float(np.interp(time_s, *np.transpose(given))) if given else default

        return Condition(
            temperature_c=ramp("temperature_c", REFERENCE_TEMPERATURE_C),
            axial_force_n=ramp("axial_force_n", 0.0),
            damage=tuple(e.damage for e in self.timeline if e.damage and e.at_s <= time_s),
        )
