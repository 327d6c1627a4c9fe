"""The model file: what an engineer writes about a structure."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from shm_service.toml_file import Name, NonNegative, Table, require_known, require_unique

MAX_ELEMENTS = 5000
Direction = Literal["x", "y"]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


def _nominal(value: Any) -> Any:
    """A property may be a range; its middle is used."""
    if not isinstance(value, list):
        return value
    if len(value) != 2 or not all(type(end) in (int, float) and end > 0 for end in value):
        raise ValueError("a range is two positive numbers: [low, high]")
    if value[0] > value[1]:
        raise ValueError("the range is reversed; write [low, high]")
    return (value[0] + value[1]) / 2


Property = Annotated[float, Field(gt=1e-20, lt=1e20), BeforeValidator(_nominal)]


class Material(Table):
    modulus_pa: Property = Field(alias="E")
    density_kg_m3: Property = Field(alias="density")
    poisson: float | None = Field(default=None, gt=-1, lt=0.5)  # plane frames do not need it


class Section(Table):
    area_m2: Property = Field(alias="A")
    inertia_m4: Property = Field(alias="I")


class Member(Table):
    id: Name
    nodes: list[str] = Field(min_length=2, max_length=2)
    material: str
    section: str
    elements: int = Field(default=10, ge=1)


class Load(Table):
    id: Name
    node: str
    direction: Direction
    value: float | None = None
    estimate: bool = False
    limits: Pair | None = None

    @model_validator(mode="after")
    def _is_known_or_estimated(self) -> Self:
        if self.estimate == (self.value is not None):
            raise ValueError("give either a known value, in N, or estimate = true")
        if self.limits and not self.estimate:
            raise ValueError("limits need estimate = true, as a known load never changes")
        if self.limits and self.limits[0] >= self.limits[1]:
            raise ValueError(f"limits = {self.limits} is reversed; write [low, high]")
        return self


class Sensor(Table):
    id: Name
    member: str
    at_m: NonNegative
    direction: Direction


class FrameFile(Table):
    version: int = 1
    kind: Literal["frame2d"]
    materials: dict[str, Material]
    sections: dict[str, Section]
    nodes: dict[Name, Pair]
    supports: dict[str, list[Literal["x", "y", "rz"]]]
    members: list[Member] = Field(min_length=1)
    loads: list[Load] = []
    sensors: list[Sensor] = []

    @model_validator(mode="before")
    @classmethod
    def _is_a_plane_frame(cls, given: Any) -> Any:
        # Said first, as another kind's keys would all be reported as unknown.
        if isinstance(given, dict) and given.get("kind", "frame2d") != "frame2d":
            raise ValueError(f'kind = {given["kind"]!r} is not supported; use "frame2d"')
        return given

    @field_validator("version")
    @classmethod
    def _is_readable(cls, version: int) -> int:
        if version != 1:
            raise ValueError("this program reads version 1; upgrade shm-service")
        return version

    @model_validator(mode="after")
    def _references_hold(self) -> Self:
        require_unique("members", (member.id for member in self.members))
        require_unique("loads", (load.id for load in self.loads))
        require_unique("sensors", (sensor.id for sensor in self.sensors))
        for member in self.members:
            place = f"member {member.id!r}"
            require_known(f"{place}: material", member.material, self.materials)
            require_known(f"{place}: section", member.section, self.sections)
            for node in member.nodes:
                require_known(f"{place}: node", node, self.nodes)
            if not 1e-6 < self.length_m(member) < 1e6:
                raise ValueError(
                    f"{place} is {self.length_m(member):g} m long; "
                    f"check the coordinates of nodes {member.nodes}"
                )
        if (count := sum(member.elements for member in self.members)) > MAX_ELEMENTS:
            raise ValueError(f"the members have {count} elements; the limit is {MAX_ELEMENTS}")
        joined = {node for member in self.members for node in member.nodes}
        for node in self.nodes:
            if node not in joined:
                raise ValueError(f"node {node!r} belongs to no member; join it or remove it")
        for node in self.supports:
            require_known("supports: node", node, self.nodes)
        for load in self.loads:
            require_known(f"load {load.id!r}: node", load.node, self.nodes)
        members = {member.id: member for member in self.members}
        for sensor in self.sensors:
            require_known(f"sensor {sensor.id!r}: member", sensor.member, members)
            length_m = self.length_m(members[sensor.member])
            if sensor.at_m > length_m * 1.001:
                raise ValueError(
                    f"sensor {sensor.id!r}: at_m = {sensor.at_m:g} is off member "
                    f"{sensor.member!r}; give 0 to {length_m:g}, from its first node"
                )
        return self

    def length_m(self, member: Member) -> float:
        return math.dist(*(self.nodes[node] for node in member.nodes))
