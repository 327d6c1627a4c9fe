"""The model file of a rectangular plate."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from shm_service.fe.model_file import Load, Material, ModelFile, Property
from shm_service.toml_file import Name, Table, require_known, require_unique

Side = Annotated[float, Field(ge=1e-4, le=1e4)]


class PlateLoad(Load):
    component: Literal["Nx", "Ny", "Nxy", "pressure"]


class PlateSensor(Table):
    id: Name
    at_m: list[float] = Field(min_length=2, max_length=2)


class PlateFile(ModelFile):
    kind: Literal["plate"]
    size_m: list[Side] = Field(min_length=2, max_length=2)
    thickness_m: Property
    material: str
    materials: dict[str, Material]
    edges: str
    added_mass_kg_m2: Property | None = None
    terms: int = Field(default=14, ge=4, le=30)
    basis: Literal["polynomial", "beam"] = "polynomial"
    loads: list[PlateLoad] = Field(default=[], max_length=100)
    sensors: list[PlateSensor] = Field(default=[], max_length=256)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_known("material", self.material, self.materials)
        require_unique("loads", (load.id for load in self.loads))
        require_unique("sensors", (sensor.id for sensor in self.sensors))
        if self.materials[self.material].poisson is None:
            raise ValueError(f"materials.{self.material}.poisson is missing; a plate needs it")
        if len(self.edges) != 4 or set(self.edges) - set("SCF"):
            raise ValueError(
                f"edges = {self.edges[:20]!r}: give four letters, for x=0, y=0, x=a and y=b, each "
                "S (simply supported), C (clamped) or F (free)"
            )
        if "C" not in self.edges and self.edges.count("S") < 2:
            raise ValueError(
                f"edges = {self.edges!r} is a mechanism: the plate is free to move in z; support "
                "two edges, or clamp one"
            )
        if self.thickness_m > min(self.size_m) / 5:
            raise ValueError(
                f"thickness_m = {self.thickness_m:g} is no thin plate beside size_m = "
                f"{self.size_m}; check that both are in m"
            )
        for load in self.loads:
            if load.component == "pressure" and load.estimate:
                raise ValueError(f"load {load.id!r}: a pressure moves no frequency; give a value")
        for sensor in self.sensors:
            if not all(0 <= at <= side for at, side in zip(sensor.at_m, self.size_m, strict=True)):
                raise ValueError(
                    f"sensor {sensor.id!r}: at_m = {sensor.at_m} is off the plate; give [0, 0] to "
                    f"{self.size_m}"
                )
        return self
