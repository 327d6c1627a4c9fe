"""The model file of a plane or a space frame."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from shm_service.fe.model_file import Load, Material, ModelFile, Property
from shm_service.toml_file import Name, NonNegative, Table, require_known, require_unique

MAX_ELEMENTS = 20_000
DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")
Axis = Literal["x", "y", "z"]
Direction = Literal["x", "y", "z", "rx", "ry", "rz"]
Point = Annotated[list[float], Field(min_length=2, max_length=3)]


class Section(Table):
    area_m2: Property = Field(alias="A")
    inertia_m4: Property | None = Field(default=None, alias="I")
    inertia_y_m4: Property | None = Field(default=None, alias="Iy")
    inertia_z_m4: Property | None = Field(default=None, alias="Iz")
    torsion_m4: Property | None = Field(default=None, alias="J")
    shear_m2: Property | None = Field(default=None, alias="As")
    shear_y_m2: Property | None = Field(default=None, alias="Asy")
    shear_z_m2: Property | None = Field(default=None, alias="Asz")


class Member(Table):
    id: Name
    nodes: list[str] = Field(min_length=2, max_length=2)
    material: str
    section: str
    type: Literal["beam", "truss"] = "beam"
    elements: int | None = Field(default=None, ge=1)
    hinges: list[str] = []
    roll_deg: float = 0.0
    added_mass_kg_m: Property | None = None
    stiffness_factor: Property = 1.0

    @property
    def divisions(self) -> int:
        return self.elements or (10 if self.type == "beam" else 1)


class Spring(Table):
    id: Name
    node: str
    to: str | None = None  # the ground, if absent
    direction: Direction
    stiffness: Property


class Mass(Table):
    id: Name
    node: str
    mass_kg: Property


class FrameLoad(Load):
    node: str | None = None
    candidates: list[str] | None = Field(default=None, min_length=1)
    member: str | None = None
    direction: Literal["x", "y", "z", "unknown"]

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if sum(place is not None for place in (self.node, self.candidates, self.member)) != 1:
            raise ValueError(
                "give one of node (a force in N), member (a line load in N/m) or candidates "
                "(the nodes where the force may act)"
            )
        if not self.estimate and (self.candidates or self.direction == "unknown"):
            raise ValueError("a known load needs a known node and direction")
        if self.limits and self.direction == "unknown":
            raise ValueError("limits need a direction; give each direction a load of its own")
        return self


class Sensor(Table):
    id: Name
    member: str
    at_m: NonNegative
    direction: Axis


class FrameFile(ModelFile):
    kind: Literal["frame2d", "frame3d"]
    up: Literal["y", "z"] | None = None
    self_weight: bool = False
    materials: dict[str, Material] = {}
    sections: dict[str, Section] = {}
    nodes: dict[Name, Point] = Field(min_length=1, max_length=MAX_ELEMENTS)
    supports: dict[str, list[Direction]] = {}
    members: list[Member] = []
    springs: list[Spring] = []
    masses: list[Mass] = []
    loads: list[FrameLoad] = Field(default=[], max_length=MAX_ELEMENTS)
    sensors: list[Sensor] = Field(default=[], max_length=256)

    @property
    def is_plane(self) -> bool:
        return self.kind == "frame2d"

    @property
    def directions(self) -> tuple[str, ...]:
        return ("x", "y", "rz") if self.is_plane else DIRECTIONS

    @property
    def up_axis(self) -> int:
        return 1 if self.is_plane or self.up == "y" else 2

    def length_m(self, member: Member) -> float:
        return math.dist(*(self.nodes[node] for node in member.nodes))

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key in ("members", "springs", "masses", "loads", "sensors"):
            require_unique(key, (entry.id for entry in getattr(self, key)))
        if self.is_plane and self.up == "z":
            raise ValueError('up = "z" needs kind = "frame3d"; in a plane frame y is up')
        for node, point in self.nodes.items():
            if len(point) != (2 if self.is_plane else 3):
                wanted = "[x, y]" if self.is_plane else "[x, y, z]"
                raise ValueError(f"node {node!r} = {point}: a {self.kind} needs {wanted}")
        if not self.members and not self.masses:
            raise ValueError("members is missing; add [[members]]")
        for member in self.members:
            self._check_member(member)
        if (count := sum(member.divisions for member in self.members)) > MAX_ELEMENTS:
            raise ValueError(f"the members have {count} elements; the limit is {MAX_ELEMENTS}")
        self._check_nodes()
        self._check_loads_and_sensors()
        return self

    def _check_member(self, member: Member) -> None:
        place = f"member {member.id!r}"
        require_known(f"{place}: material", member.material, self.materials)
        require_known(f"{place}: section", member.section, self.sections)
        for node in member.nodes:
            require_known(f"{place}: node", node, self.nodes)
        for node in member.hinges:
            require_known(f"{place}: hinges: node", node, member.nodes)
        if not 1e-6 < self.length_m(member) < 1e6:
            raise ValueError(
                f"{place} is {self.length_m(member):g} m long; "
                f"check the coordinates of nodes {member.nodes}"
            )
        if member.type == "truss":
            if member.divisions > 1 or member.hinges:
                raise ValueError(f"{place}: a truss bar is one element, and is hinged already")
            return
        section, name = self.sections[member.section], f"sections.{member.section}"
        if self.is_plane:
            spatial = section.inertia_y_m4, section.inertia_z_m4, section.shear_y_m2
            if member.roll_deg or any(spatial) or section.shear_z_m2:
                raise ValueError(f"{place}: a plane frame takes I and As, and has no roll_deg")
            if not section.inertia_m4:
                raise ValueError(f'{name}.I is missing; add it, or give {place} type = "truss"')
        elif not section.torsion_m4 or not (
            section.inertia_m4 or (section.inertia_y_m4 and section.inertia_z_m4)
        ):
            raise ValueError(f'{name} needs Iy, Iz and J; add them, or give {place} type = "truss"')
        twists_or_shears = section.shear_m2 or not self.is_plane
        if twists_or_shears and self.materials[member.material].poisson is None:
            raise ValueError(
                f"materials.{member.material}.poisson is missing; {place} needs it for its shear "
                "modulus (steel 0.3, concrete 0.2)"
            )

    def _check_nodes(self) -> None:
        joined = {node for member in self.members for node in member.nodes}
        for spring in self.springs:
            for node in filter(None, (spring.node, spring.to)):
                require_known(f"spring {spring.id!r}: node", node, self.nodes)
                joined.add(node)
            self._check_direction(f"spring {spring.id!r}", spring.direction)
            if spring.node == spring.to:
                raise ValueError(f"spring {spring.id!r} joins node {spring.to!r} to itself")
            if not spring.to and spring.direction in self.supports.get(spring.node, []):
                raise ValueError(
                    f"spring {spring.id!r} does nothing, as [supports] holds node {spring.node!r} "
                    f"rigidly in {spring.direction}; remove one of the two"
                )
        for node in self.nodes:
            if node not in joined:
                raise ValueError(f"node {node!r} belongs to no member; join it or remove it")
        for node, held in self.supports.items():
            require_known("supports: node", node, self.nodes)
            for direction in held:
                self._check_direction(f"supports.{node}", direction)
        for mass in self.masses:
            require_known(f"mass {mass.id!r}: node", mass.node, self.nodes)

    def _check_loads_and_sensors(self) -> None:
        members = {member.id: member for member in self.members}
        for load in self.loads:
            place = f"load {load.id!r}"
            if load.member is not None:
                require_known(f"{place}: member", load.member, members)
            for node in load.candidates or ([] if load.node is None else [load.node]):
                require_known(f"{place}: node", node, self.nodes)
            require_unique(f"{place}: candidates", load.candidates or [])
            if load.direction != "unknown":
                self._check_direction(place, load.direction)
        for sensor in self.sensors:
            require_known(f"sensor {sensor.id!r}: member", sensor.member, members)
            self._check_direction(f"sensor {sensor.id!r}", sensor.direction)
            length_m = self.length_m(members[sensor.member])
            if sensor.at_m > length_m * 1.001:
                raise ValueError(
                    f"sensor {sensor.id!r}: at_m = {sensor.at_m:g} is off member "
                    f"{sensor.member!r}; give 0 to {length_m:g}, from its first node"
                )

    def _check_direction(self, place: str, direction: str) -> None:
        if direction not in self.directions:
            raise ValueError(f'{place}: a plane frame has no {direction!r}; use kind = "frame3d"')
