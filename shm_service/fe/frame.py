"""A plane frame, assembled: K(p) = K + sum of p_j G_j, the mass, and the sensors' view of it."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from shm_service.arrays import Floats
from shm_service.errors import InputError
from shm_service.fe.beam_element import Element
from shm_service.fe.eigen import Modes, UnstableError, buckling_factors, lowest_modes
from shm_service.fe.model_file import FrameFile, Load
from shm_service.toml_file import read_toml

_DIRECTIONS = ("x", "y", "rz")


def read_model(path: Path) -> "Frame":
    definition = read_toml(path, FrameFile)
    try:
        return Frame(definition)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class Frame:
    """The matrices of a model file, without its supported DOFs."""

    def __init__(self, definition: FrameFile) -> None:
        _require_supported(definition)
        self.definition = definition
        self.dof_names: list[str] = []
        self.node_dofs = {
            node: self._add_node(node, definition.supports.get(node, []))
            for node in definition.nodes
        }
        self.elements = self._mesh()
        if not self.dof_names:
            raise InputError("every node is fixed, so nothing can move; use more elements")
        self.elastic = self.assemble((e, e.stiffness) for e in self.elements)
        self.mass = self.assemble((e, e.mass) for e in self.elements)
        self.sensor_ids = [sensor.id for sensor in definition.sensors]
        self.sensor_matrix = self._sensor_matrix()

        self.unknown_loads = [load for load in definition.loads if load.estimate]
        self.unit_geometric = [self.geometric(load) for load in self.unknown_loads]
        known = [load.value * self.geometric(load) for load in definition.loads if load.value]
        self.known_geometric = sum(known, sparse.csc_array(self.elastic.shape))
        try:
            self.modes(1)
        except UnstableError:
            raise InputError(self._why_unstable()) from None

    def stiffness(
        self, loads_n: Sequence[float] | Floats = (), scale: float = 1.0
    ) -> sparse.csc_array:
        """Return K under the known loads and `loads_n`, with the modulus times `scale`."""
        terms = (load * unit for load, unit in zip(loads_n, self.unit_geometric, strict=False))
        return sum(terms, scale * self.elastic + self.known_geometric)

    def modes(
        self, count: int, loads_n: Sequence[float] | Floats = (), scale: float = 1.0
    ) -> Modes:
        return lowest_modes(self.stiffness(loads_n, scale), self.mass, count)

    def modes_up_to(self, frequency_hz: float, loads_n: Sequence[float] | Floats = ()) -> Modes:
        """Return at least the modes below a frequency, within a limit of 96."""
        for count in (12, 24, 48, 96):
            modes = self.modes(count, loads_n)
            if modes.frequencies_hz[-1] > frequency_hz or count >= len(self.dof_names):
                break
        return modes

    def visible(self, modes: Modes, sensors: Sequence[int]) -> Floats:
        """Return each mode's largest motion at `sensors`, over its RMS motion everywhere."""
        mass_kg = sum(element.mass_kg_m * element.length_m for element in self.elements)
        return np.abs(self.sensor_matrix[list(sensors)] @ modes.vectors).max(axis=0) * np.sqrt(
            mass_kg
        )

    def geometric(self, load: Load) -> sparse.csc_array:
        """Return the geometric stiffness under 1 N of a load, from a linear static solution."""
        force = np.zeros(len(self.dof_names) + 1)  # the last entry stands for supported DOFs
        force[self.node_dofs[load.node][_DIRECTIONS.index(load.direction)]] = 1.0
        moved = np.append(spsolve(self.elastic, force[:-1]), 0.0)
        tensions = ((e, e.tension_n(moved[e.dofs])) for e in self.elements)
        # Round-off must not pass for an axial force.
        return self.assemble((e, n * e.geometric_stiffness) for e, n in tensions if abs(n) > 1e-7)

    @cached_property
    def buckling_loads_n(self) -> list[tuple[float, float]]:
        """For each unknown load, the negative and positive values that buckle the frame."""

        def first(geometric: sparse.csc_array) -> float:
            return float(min(buckling_factors(self.stiffness(), geometric, 1), default=np.inf))

        return [(-first(-unit), first(unit)) for unit in self.unit_geometric]

    def mesh_error(self, frequencies_hz: Floats) -> Floats:
        """Return about how far the mesh overstates bending frequencies: (k l)^4 / 1440."""
        worst = max(e.mass_kg_m * e.length_m**4 / e.ei_n_m2 for e in self.elements)
        return (2 * np.pi * frequencies_hz) ** 2 * worst / 1440

    def assemble(self, parts: Iterable[tuple[Element, Floats]]) -> sparse.csc_array:
        size, listed = len(self.dof_names), list(parts)
        dofs = np.array([element.dofs for element, _ in listed], int).reshape(-1, 6)
        values = np.array([matrix for _, matrix in listed]).ravel()
        rows, columns = np.repeat(dofs, 6, axis=1).ravel(), np.tile(dofs, 6).ravel()
        free = (rows >= 0) & (columns >= 0)
        return sparse.csc_array((values[free], (rows[free], columns[free])), shape=(size, size))

    def _add_node(self, name: str, fixed: Sequence[str]) -> list[int]:
        dofs = []
        for direction in _DIRECTIONS:
            dofs.append(-1 if direction in fixed else len(self.dof_names))
            if direction not in fixed:
                self.dof_names.append(f"{name}:{direction}")
        return dofs

    def _mesh(self) -> list[Element]:
        elements = []
        for member in self.definition.members:
            material = self.definition.materials[member.material]
            section = self.definition.sections[member.section]
            first, last = member.nodes
            points = np.linspace(
                self.definition.nodes[first], self.definition.nodes[last], member.elements + 1
            )
            inner = [self._add_node(f"{member.id}.{i}", []) for i in range(1, member.elements)]
            dofs = [self.node_dofs[first], *inner, self.node_dofs[last]]
            elements += [
                Element(
                    member=member.id,
                    number=i + 1,
                    start_m=points[i],
                    end_m=points[i + 1],
                    ea_n=material.modulus_pa * section.area_m2,
                    ei_n_m2=material.modulus_pa * section.inertia_m4,
                    mass_kg_m=material.density_kg_m3 * section.area_m2,
                    dofs=np.array(dofs[i] + dofs[i + 1]),
                )
                for i in range(member.elements)
            ]
        return elements

    def _sensor_matrix(self) -> Floats:
        matrix = np.zeros((len(self.sensor_ids), len(self.dof_names) + 1))
        for row, sensor in zip(matrix, self.definition.sensors, strict=True):
            along = [element for element in self.elements if element.member == sensor.member]
            place = min(sensor.at_m / along[0].length_m, len(along))
            index = min(int(place), len(along) - 1)
            weights = along[index].interpolation(place - index)
            row[along[index].dofs] = weights[_DIRECTIONS.index(sensor.direction)]
        return matrix[:, :-1]

    def _why_unstable(self) -> str:
        known = ", ".join(repr(load.id) for load in self.definition.loads if load.value)
        try:
            factor = buckling_factors(self.elastic, self.known_geometric, 1)[0]
        except (UnstableError, IndexError):
            return "the stiffnesses are too far apart to solve; check their units and the mesh"
        return (
            f"the known loads ({known}) buckle the structure at {factor:.3g} times their value; "
            "check that they are in N, and their signs"
        )


def _require_supported(definition: FrameFile) -> None:
    """Joints are rigid, so a frame stands if each connected part cannot move as a body."""
    names = list(definition.nodes)
    index = {name: i for i, name in enumerate(names)}
    ends = np.array([[index[node] for node in member.nodes] for member in definition.members])
    links = sparse.coo_matrix((np.ones(len(ends)), ends.T), shape=(len(names),) * 2)
    count, labels = connected_components(links, directed=False)
    for part in range(count):
        nodes = [names[i] for i in np.flatnonzero(labels == part)]
        points = np.array([definition.nodes[node] for node in nodes])
        x, y = ((points - points.mean(axis=0)) / np.ptp(points, axis=0).max()).T
        one, zero = np.ones_like(x), np.zeros_like(x)
        # Nodes by directions by the three rigid motions.
        rigid = np.array([[one, zero, -y], [zero, one, x], [zero, zero, one]]).transpose(2, 0, 1)
        held = np.array([[d in definition.supports.get(n, []) for d in _DIRECTIONS] for n in nodes])
        values, vectors = np.linalg.eigh(rigid[held].T @ rigid[held])
        if values[0] < 1e-12:
            motion = np.abs(rigid[:, :2] @ vectors[:, 0])
            node, direction = np.unravel_index(motion.argmax(), motion.shape)
            raise InputError(
                f"the structure is a mechanism: node {nodes[node]!r} is free to move in "
                f"{_DIRECTIONS[direction]}; add a support under [supports]"
            )
