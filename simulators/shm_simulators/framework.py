"""A plane frame as chains of rigid bars and elastic hinges, or a pin-jointed truss in space.

Points carry the mass and only move; a plane frame's joints also turn. There are no shape functions,
so it shares no element with the service.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import LinearOperator, eigsh

from shm_service.arrays import Floats
from shm_service.errors import InputError
from shm_simulators.fields import Fields, laden
from shm_simulators.scenario import Condition, Sensors
from shm_simulators.shapes import Shapes
from shm_simulators.structures import Framework

_BARS_PER_MEMBER = 40
_Row = dict[int, float]


@dataclass(frozen=True, slots=True)
class _Spring:
    row: _Row
    stiffness: float
    member: str
    span_m: tuple[float, float]  # the stretch of the member that it stands for
    weakens: bool


class BarFramework:
    def __init__(self, frame: Framework, rng: np.random.Generator) -> None:
        self._frame, self._axes = frame, frame.axes
        plane, names = self._axes == 2, list(frame.nodes)
        points = [np.array(frame.nodes[name]) for name in names]
        springs: list[_Spring] = []
        # For each bar: its two points, its length and mass, and the index of its axial spring.
        bars: list[tuple[int, int, float, float, int]] = []
        self._chains: list[list[int]] = []
        count = _BARS_PER_MEMBER if plane else 1
        for group in frame.members:
            for member in group.between:
                first, last = (names.index(name) for name in member.split("-"))
                chain = [first, *range(len(points), len(points) + count - 1), last]
                points += list(np.linspace(points[first], points[last], count + 1)[1:-1])
                self._chains.append(chain)
                step = (points[last] - points[first]) / count
                h = float(np.linalg.norm(step))
                stiffer, heavier = np.exp(
                    rng.normal(0, [frame.stiffness_scatter, frame.mass_scatter])
                )
                for i, (a, b) in enumerate(pairwise(chain)):
                    bars.append((a, b, h, group.mass_kg_m * heavier * h, len(springs)))
                    axial = stiffer * group.ea_n / h
                    springs.append(
                        _Spring(
                            self._gap(a, b, step / h), axial, member, (i * h, i * h + h), not plane
                        )
                    )
                if plane:
                    across = np.array([-step[1], step[0]]) / h**2
                    slopes = [self._gap(a, b, across) for a, b in pairwise(chain)]
                    for i, (before, after) in enumerate(
                        pairwise([{3 * first + 2: 1.0}, *slopes, {3 * last + 2: 1.0}])
                    ):
                        kink = {
                            d: after.get(d, 0) - before.get(d, 0)
                            for d in before.keys() | after.keys()
                        }
                        span = max(i - 0.5, 0) * h, min(i + 0.5, count) * h
                        hinge = stiffer * (group.ei_n_m2 or 0) / (span[1] - span[0])
                        springs.append(_Spring(kink, hinge, member, span, True))
        self._points_m, self._springs = np.array(points), springs
        free = np.ones((len(points), 3), bool)
        free[len(names) :, 2] = not plane
        for name, held in frame.supports.items():
            free[names.index(name), [frame.directions.index(d) for d in held]] = False
        self._free, self._size = np.flatnonzero(free), free.size
        self._strains = self._matrix([spring.row for spring in springs])

        ends: list[list[_Row]] = [
            [{3 * int(bar[end]) + axis: 1.0} for bar in bars for axis in range(self._axes)]
            for end in (0, 1)
        ]
        start, stop = map(self._matrix, ends)
        self._lengths_m, masses_kg = (
            np.repeat([bar[i] for bar in bars], self._axes) for i in (2, 3)
        )
        self._axial, self._swing = [bar[4] for bar in bars], stop - start
        self._middle = middle = (start + stop) / 2
        self._masses_kg = masses_kg
        extent = np.ptp(self._points_m, axis=0)
        shares = (self._points_m - self._points_m.min(axis=0))[:, extent > 0] / extent[extent > 0]
        places = shares.mean(axis=1) - shares.mean(axis=1).min()
        places /= places.max() or 1
        self._bar_places = np.repeat([places[list(bar[:2])].mean() for bar in bars], self._axes)
        at_springs = np.array([places[[dof // 3 for dof in s.row]].mean() for s in springs])
        self._fields = Fields(frame, at_springs, rng)
        patches = np.array_split(np.arange(len(bars)), len(self._chains) * (4 if plane else 1))
        self._wind = np.array(
            [
                self._lengths_m[rows] @ middle[rows]
                for part in patches
                for axis in range(self._axes)
                for rows in [part * self._axes + axis]
            ]
        )
        force = (
            {3 * names.index(frame.load.node) + frame.directions.index(frame.load.direction): 1.0}
            if frame.load
            else {}
        )
        self._force = self._matrix([force]).toarray()[0]
        self._first: Floats | None = None
        self._rows: dict[tuple[str, int], sparse.csr_array] = {}

    def shapes(self, condition: Condition, count: int, sensors: Sensors) -> Shapes:
        stiffnesses = self._fields.stiffness(condition) * np.array(
            [self._weakened(s, condition) for s in self._springs]
        )
        elastic = self._strains.T @ (self._strains * stiffnesses[:, None])
        for bearing in condition.bearings:
            node = list(self._frame.nodes).index(str(bearing.support))
            held = self._matrix([{3 * node + "xyz".index(bearing.direction or "z"): 1.0}])
            elastic += (bearing.spring_n_m or bearing.spring_n_m_rad or 0.0) * held.T @ held
        mass, driven_kg = self._mass(condition)
        moved = linalg.cho_solve(
            _factor(elastic, "the frame is a mechanism; add supports or members"), self._force
        )
        tensions = condition.force_n * (stiffnesses * (self._strains @ moved))[self._axial]
        strings = np.repeat(tensions, self._axes) / self._lengths_m
        stiffness = elastic + self._swing.T @ (self._swing * strings[:, None])
        factor = _factor(
            stiffness, f"force_n = {condition.force_n:g} buckles the frame; load it less"
        )
        size = len(self._free)
        solve = LinearOperator(
            (size, size), lambda x: linalg.cho_solve(factor, x, check_finite=False), dtype=float
        )
        wanted = min(count + 2, size - 1)
        inverse, vectors = eigsh(
            mass, wanted, stiffness, Minv=solve, v0=np.cos(np.arange(size) ** 2)
        )
        inverse, vectors = inverse[::-1], (vectors / np.sqrt(inverse))[:, ::-1]
        if self._first is None:
            self._first = mass @ vectors
        overlap = self._first[:, :count].T @ vectors
        rows, order = linear_sum_assignment(-np.abs(overlap))
        vectors = vectors[:, order] * np.sign(overlap[rows, order])
        axes = "xyz"[: self._axes]
        readings = [
            self._reading(at_m, axes.index(sensors.directions.get(name, axes[-1])))
            for name, at_m in sensors.at_m.items()
        ]
        return Shapes(
            1 / np.sqrt(inverse[order]) / (2 * np.pi),
            np.vstack([reading @ vectors for reading in readings]),
            self._wind @ vectors,
            participation=driven_kg @ vectors,
        )

    def _mass(self, condition: Condition) -> tuple[sparse.csr_array, Floats]:
        """Return the mass matrix, and for each axis the inertia of a unit acceleration along it."""
        masses_kg = self._masses_kg * laden(condition, self._bar_places)
        # A rigid bar has its mass at its middle, and the inertia of its swing about it.
        weighed = sparse.csr_array(self._middle * masses_kg[:, None])
        mass = self._middle.T @ weighed + self._swing.T @ (self._swing * masses_kg[:, None]) / 12
        driven_kg = np.array([weighed[a :: self._axes].sum(axis=0) for a in range(self._axes)])
        for added in condition.masses:
            for axis in range(self._axes):
                row = self._reading(added.at_m, axis)
                mass += added.mass_kg * row.T @ row
                driven_kg[axis] += added.mass_kg * row.toarray()[0]
        return mass, driven_kg

    @staticmethod
    def _weakened(spring: _Spring, condition: Condition) -> float:
        if not any(damage.member == spring.member for damage in condition.damage):
            return spring.stiffness
        kept, (start, stop) = np.ones(8), spring.span_m
        for damage in condition.damage:
            if spring.weakens and damage.member == spring.member:
                places = start + (stop - start) * (np.arange(8) + 0.5) / 8
                kept[(places >= damage.from_m) & (places < damage.to_m)] = 1 - damage.loss
        return spring.stiffness / float(np.mean(1 / kept))

    def _reading(self, at_m: float | list[float], axis: int) -> sparse.csr_array:
        """Return the row that gives the motion of a place along an axis."""
        if (key := (str(at_m), axis)) not in self._rows:
            found = self._frame.locate(np.ravel(at_m).tolist())
            assert found  # the scenario has checked it
            chain = self._chains[found[0]]
            bar = min(int(along := found[1] * (len(chain) - 1)), len(chain) - 2)
            row = {3 * chain[bar] + axis: bar + 1 - along, 3 * chain[bar + 1] + axis: along - bar}
            self._rows[key] = self._matrix([row])
        return self._rows[key]

    def _gap(self, first: int, last: int, direction: Floats) -> _Row:
        pairs = (first, -1), (last, 1)
        return {
            3 * point + axis: sign * part
            for point, sign in pairs
            for axis, part in enumerate(direction)
        }

    def _matrix(self, rows: list[_Row]) -> sparse.csr_array:
        matrix = sparse.dok_array((len(rows), self._size))
        for index, row in enumerate(rows):
            for dof, value in row.items():
                matrix[index, dof] = value
        return sparse.csr_array(matrix)[:, self._free]


def _factor(stiffness: sparse.csr_array, otherwise: str) -> tuple[Floats, bool]:
    try:
        factor = linalg.cho_factor(stiffness.toarray())
    except linalg.LinAlgError:
        raise InputError(otherwise) from None
    if np.min(factor[0].diagonal() ** 2 / stiffness.diagonal()) < 1e-12:
        raise InputError(otherwise)
    return factor
