"""The scenario file: a structure, what shakes it, its sensors, and a timeline."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from shm_service.text import checked_topic_level
from shm_service.toml_file import Name, NonNegative, Positive, Table, require_known

REFERENCE_TEMPERATURE_C = 15.0
Scatter = Annotated[float, Field(ge=0, le=0.2)]
Axis = Literal["x", "y", "z"]


class Structure(Table):
    damping_ratio: float = Field(default=0.015, gt=0, le=0.3)
    stiffness_per_c: float = Field(default=0.0, ge=-0.01, le=0.01)

    def warmth(self, condition: "Condition") -> float:
        """Return what the temperature multiplies the stiffness by."""
        return 1 + self.stiffness_per_c * (condition.temperature_c - REFERENCE_TEMPERATURE_C)


class Beam(Structure):
    spans_m: list[Positive] = Field(min_length=1, max_length=20)
    ei_n_m2: Positive
    mass_kg_m: Positive
    stiffness_scatter: Scatter = 0.0
    mass_scatter: Scatter = 0.0
    span_factors: list[Positive] | None = None
    support_springs_n_m: dict[str, Positive] = {}  # by the support's number, from 1
    end_springs_n_m_rad: list[NonNegative] = Field(default=[0, 0], min_length=2, max_length=2)
    bars_per_span: int = Field(default=240, ge=60, le=2000)

    @model_validator(mode="after")
    def _fits_the_spans(self) -> Self:
        if self.span_factors and len(self.span_factors) != len(self.spans_m):
            raise ValueError("span_factors needs one number for each span")
        for number in self.support_springs_n_m:
            require_known(
                "support_springs_n_m: support",
                number,
                [str(n + 1) for n in range(len(self.spans_m) + 1)],
            )
        return self


class Panel(Structure):
    size_m: list[Positive] = Field(min_length=2, max_length=2)
    rigidity_n_m: Positive
    mass_kg_m2: Positive


class Members(Table):
    between: list[str] = Field(min_length=1)  # such as "A-B"
    ea_n: Positive
    ei_n_m2: Positive | None = None
    mass_kg_m: Positive


class PointLoad(Table):
    node: str
    direction: Axis


class Framework(Structure):
    nodes: dict[str, list[float]] = Field(min_length=2, max_length=500)
    supports: dict[str, list[str]]
    members: list[Members] = Field(min_length=1)
    load: PointLoad | None = None
    stiffness_scatter: Scatter = 0.0
    mass_scatter: Scatter = 0.0

    @property
    def axes(self) -> int:
        return len(next(iter(self.nodes.values())))

    @property
    def directions(self) -> list[str]:
        return ["x", "y", "rz" if self.axes == 2 else "z"]

    @property
    def names(self) -> list[str]:
        return [name for group in self.members for name in group.between]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if {len(point) for point in self.nodes.values()} not in ({2}, {3}):
            raise ValueError("give every node [x, y], for a frame, or [x, y, z], for a truss")
        if any(bool(group.ei_n_m2) != (self.axes == 2) for group in self.members):
            raise ValueError("a plane frame's members need ei_n_m2, and a truss's take none")
        if len(self.names) > (limit := 30 if self.axes == 2 else 2000):
            raise ValueError(f"there are {len(self.names)} members; the limit is {limit}")
        for name in self.names:
            for node in name.split("-"):
                require_known(f"member {name!r}: node", node, self.nodes)
            if name.count("-") != 1 or math.dist(*(self.nodes[n] for n in name.split("-"))) == 0:
                raise ValueError(f'member {name!r} must join two places, as "A-B"')
        loaded: list[tuple[str, list[str]]] = (
            [(self.load.node, [self.load.direction])] if self.load else []
        )
        for node, directions in [*self.supports.items(), *loaded]:
            require_known("node", node, self.nodes)
            for direction in directions:
                require_known(f"node {node!r}: direction", direction, self.directions)
        return self


class Wind(Table):
    rms_n_m: Positive  # on a panel it is a pressure, in N/m2
    corner_hz: Positive = 2.0


class Traffic(Table):
    vehicles_per_minute: float = Field(gt=0, le=600)
    weight_n: Positive = 20_000.0
    speed_m_s: float = Field(default=15.0, ge=0.1)


class Sensors(Table):
    at_m: dict[Name, float | list[float]] = Field(min_length=1, max_length=256)
    directions: dict[str, Axis] = {}  # on a frame; upwards if not given
    fs_hz: float = Field(ge=1, le=100_000)
    devices: int = Field(default=1, ge=1)
    noise_m_s2: NonNegative = 1e-4
    range_m_s2: Positive = 19.6
    natural_hz: Positive | None = None
    damping_ratio: Positive = 0.7
    gain_scatter: Scatter = 0.0


class Damage(Table):
    member: str | None = None
    from_m: NonNegative = 0.0
    to_m: Positive = math.inf
    loss: float = Field(ge=0, lt=1)


class Event(Table):
    at_s: NonNegative
    temperature_c: float | None = Field(default=None, ge=-60, le=90)
    axial_force_n: float | None = None
    force_n: float | None = None
    nx_n_m: float | None = None
    ny_n_m: float | None = None
    damage: Damage | None = None


@dataclass(frozen=True, slots=True)
class Condition:
    temperature_c: float
    axial_force_n: float  # tension positive
    damage: tuple[Damage, ...]  # where two overlap, the later holds
    force_n: float = 0.0
    nx_n_m: float = 0.0
    ny_n_m: float = 0.0


class Scenario(Table):
    structure: Annotated[str, AfterValidator(checked_topic_level)]
    duration_s: Positive
    seed: int = Field(default=0, ge=0)
    beam: Beam | None = None
    frame: Framework | None = None
    panel: Panel | None = None
    wind: Wind | None = None
    traffic: Traffic | None = None
    sensors: Sensors
    timeline: list[Event] = []

    @property
    def body(self) -> Structure:
        (body,) = filter(None, (self.beam, self.frame, self.panel))
        return body

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if sum(map(bool, (self.beam, self.frame, self.panel))) != 1:
            raise ValueError("give one of [beam], [frame] and [panel]")
        if not self.wind and not self.traffic:
            raise ValueError("nothing shakes the structure; add [wind] or [traffic]")
        if self.traffic and not self.beam:
            raise ValueError("[traffic] runs only on a [beam]")
        if self.duration_s * self.sensors.fs_hz < 1:
            raise ValueError(f"duration_s = {self.duration_s:g} holds no sample; raise it")
        self._check_sensors()
        for index, event in enumerate(self.timeline, 1):
            self._check_event(f"timeline[{index}]", event)
            if index > 1 and event.at_s < self.timeline[index - 2].at_s:
                raise ValueError(
                    f"timeline[{index}].at_s = {event.at_s:g} is out of order; sort them"
                )
        return self

    def _check_sensors(self) -> None:
        for name, at_m in self.sensors.at_m.items():
            place = f"sensors.at_m.{name} = {at_m}".removesuffix(".0")
            if self.beam and (isinstance(at_m, list) or not 0 <= at_m <= sum(self.beam.spans_m)):
                raise ValueError(f"{place} is off the beam; give 0 to {sum(self.beam.spans_m):g}")
            if not self.beam and np.shape(at_m) != (self.frame.axes if self.frame else 2,):
                raise ValueError(f"{place}: give its coordinates, as a list")
            if self.panel and np.any(np.clip(at_m, 0, self.panel.size_m) != at_m):
                raise ValueError(f"{place} is off the panel; give [0, 0] to {self.panel.size_m}")
        for name, direction in self.sensors.directions.items():
            require_known("sensors.directions: sensor", name, self.sensors.at_m)
            require_known(
                f"sensors.directions.{name}", direction, self.frame.directions if self.frame else []
            )

    def _check_event(self, place: str, event: Event) -> None:
        needs = {
            "axial_force_n": (self.beam, "[beam]"),
            "force_n": (self.frame and self.frame.load, "[frame] with a load"),
            "nx_n_m": (self.panel, "[panel]"),
            "ny_n_m": (self.panel, "[panel]"),
            "damage": (not self.panel, "[beam] or [frame]"),
        }
        for key, (present, table) in needs.items():
            if getattr(event, key) is not None and not present:
                raise ValueError(f"{place}.{key} needs a {table}")
        if not (damage := event.damage):
            return
        length_m = sum(self.beam.spans_m) if self.beam else math.inf
        if self.frame or damage.member:
            require_known(
                f"{place}.damage.member",
                damage.member or "",
                self.frame.names if self.frame else [],
            )
        if not damage.from_m < damage.to_m <= length_m:
            raise ValueError(f"{place}.damage needs from_m < to_m <= {length_m:g}")

    def condition(self, time_s: float) -> Condition:
        """Temperature and force run straight from one entry to the next; damage comes at once."""

        def ramp(key: str, default: float) -> float:
            given = [(e.at_s, v) for e in self.timeline if (v := getattr(e, key)) is not None]
            return float(np.interp(time_s, *np.transpose(given))) if given else default

        return Condition(
            temperature_c=ramp("temperature_c", REFERENCE_TEMPERATURE_C),
            axial_force_n=ramp("axial_force_n", 0.0),
            force_n=ramp("force_n", 0.0),
            nx_n_m=ramp("nx_n_m", 0.0),
            ny_n_m=ramp("ny_n_m", 0.0),
            damage=tuple(e.damage for e in self.timeline if e.damage and e.at_s <= time_s),
        )
