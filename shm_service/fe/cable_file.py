"""The model file of a stay, hanger or tie-rod."""

from typing import Literal, Self

from pydantic import Field, model_validator

from shm_service.fe.model_file import Limits, ModelFile, Property
from shm_service.toml_file import Name, NonNegative, Table, require_unique


class CableSensor(Table):
    id: Name
    at_m: NonNegative


class CableFile(ModelFile):
    kind: Literal["cable"]
    length_m: Property
    mass_kg_m: Property
    ends: Literal["unknown", "pinned", "clamped"] = "unknown"
    ei_n_m2: Property | None = Field(default=None, alias="EI")
    ea_n: Property | None = Field(default=None, alias="EA")
    slope_deg: float = Field(default=0.0, ge=0, le=90)
    tension_n: Property | None = None
    limits: Limits | None = None
    sensors: list[CableSensor] = Field(default=[], max_length=256)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_unique("sensors", (sensor.id for sensor in self.sensors))
        if self.load_method != "gauss-newton":
            raise ValueError("load_method is for frames and plates; a cable's fit needs no search")
        for sensor in self.sensors:
            if sensor.at_m > self.length_m:
                raise ValueError(
                    f"sensor {sensor.id!r}: at_m = {sensor.at_m:g} is off the cable; give 0 to "
                    f"{self.length_m:g}"
                )
        return self
