"""How each possible cause would change the modes at the sensors, according to the model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse.linalg import splu

from shm_service.arrays import Floats, Integers
from shm_service.fe.factor import UnstableError
from shm_service.fe.frame import Frame

LOSSES = np.arange(1, 81) / 100
_STIFFENINGS = np.geomspace(0.01, 3, 24)
_MASSES = np.geomspace(0.005, 2, 24)  # of the element's own
_SPRINGS = np.geomspace(1e-4, 100, 48)  # of the stiffness that the DOF already has
_GAINS = np.concatenate([np.arange(-90, 0), np.arange(1, 101)]) / 100

Kind = Literal["damage", "stiffening", "mass", "support", "gain"]


@dataclass(frozen=True, slots=True)
class ModalState:
    """Frequencies (... by modes) and real shapes (... by modes by sensors)."""

    frequencies_hz: Floats
    shapes: Floats

    def select(self, modes: Sequence[int], sensors: Sequence[int]) -> "ModalState":
        return ModalState(self.frequencies_hz[..., modes], self.shapes[..., modes, :][..., sensors])

    def features(self, signs_like: Floats) -> Floats:
        """Log frequencies about their mean, which cancels a uniform change of E; unit shapes."""
        logs = np.log(self.frequencies_hz)
        unit = self.shapes / (np.linalg.norm(self.shapes, axis=-1, keepdims=True) + 1e-300)
        unit = np.where(np.sum(unit * signs_like, axis=-1, keepdims=True) < 0, -unit, unit)
        flat = unit.reshape(*logs.shape[:-1], signs_like.size)
        return np.concatenate([logs - logs.mean(axis=-1, keepdims=True), flat], axis=-1)


@dataclass(frozen=True, slots=True)
class Cause:
    kind: Kind
    subject: str
    amounts: Floats
    states: ModalState  # one for each amount; NaN where the structure would buckle


class Signatures:
    """The chosen modes of a model, intact and under each cause."""

    def __init__(self, frame: Frame, modes: Integers, loads_n: Sequence[float] = ()) -> None:
        self.frame, self._chosen = frame, modes
        self._stiffness = frame.stiffness(loads_n)
        self._factor = splu(self._stiffness)
        self._modes = frame.modes(2 * int(modes.max()) + 8, loads_n)
        at_sensors = (frame.sensor_matrix @ self._modes.vectors[:, modes]).T
        self.intact = ModalState(self._modes.frequencies_hz[modes], at_sensors)
        self.damage: list[Cause] = []  # one an element, in the frame's order
        self.others = list(self._support_and_gain_causes())
        for element in frame.elements:
            subject = f"element {element.number} of member {element.member!r}"
            dofs, bending, none = element.dofs, element.stiffness, 0 * element.mass
            weaker = self._changed(dofs, -bending, none, LOSSES)
            stiffer = self._changed(dofs, bending, none, _STIFFENINGS)
            heavier = self._changed(dofs, none, element.mass, _MASSES)
            self.damage.append(Cause("damage", subject, LOSSES, weaker))
            self.others.append(Cause("stiffening", subject, _STIFFENINGS, stiffer))
            self.others.append(Cause("mass", subject, _MASSES, heavier))
        self.harmless = list(self._harmless_states(loads_n))

    def _changed(
        self, dofs: Integers, stiffness: Floats, mass: Floats, amounts: Floats
    ) -> ModalState:
        """Solve a local change in the space of the low modes and its DOFs' static deflections."""
        free = np.ix_(dofs >= 0, dofs >= 0)
        dofs, modes, full_mass = dofs[dofs >= 0], self._modes.vectors, self.frame.mass
        forces = np.zeros((len(modes), len(dofs)))
        forces[dofs, np.arange(len(dofs))] = 1
        extra = self._factor.solve(forces)
        extra /= np.sqrt(np.einsum("dk,dk->k", extra, full_mass @ extra))
        for _ in range(2):  # the second pass removes the first one's round-off
            extra -= modes @ (modes.T @ (full_mass @ extra))
        sizes, mix = np.linalg.eigh(extra.T @ (full_mass @ extra))
        useful = sizes > max(1e-20, 1e-12 * sizes.max(initial=0.0))
        basis = np.hstack([modes, extra @ mix[:, useful] / np.sqrt(sizes[useful])])

        local, scaled = basis[dofs], amounts[:, None, None]
        reduced = basis.T @ (self._stiffness @ basis) + scaled * (local.T @ stiffness[free] @ local)
        inertia = basis.T @ (full_mass @ basis)[None]
        if mass.any():
            inertia = inertia + scaled * (local.T @ mass[free] @ local)
        whiten = np.linalg.inv(np.linalg.cholesky(inertia))
        values, vectors = np.linalg.eigh(whiten @ reduced @ whiten.mT)
        vectors = whiten.mT @ vectors
        # Close modes may swap places, so follow each by its share of the intact one.
        follow = np.abs(vectors[:, self._chosen]).argmax(axis=2)
        stable = np.where(values[:, :1] > 0, np.take_along_axis(values, follow, 1), np.nan)
        vectors = np.take_along_axis(vectors, follow[:, None], 2)
        shapes = (self.frame.sensor_matrix @ basis @ vectors).mT
        return ModalState(np.sqrt(stable) / (2 * np.pi), shapes)

    def _support_and_gain_causes(self) -> Iterator[Cause]:
        for node in self.frame.definition.supports:
            for direction in self.frame.definition.directions:
                if (dof := self.frame.mesh.dof(node, direction)) >= 0:
                    spring = np.array([[self.frame.elastic[dof, dof]]])
                    states = self._changed(np.array([dof]), spring, 0 * spring, _SPRINGS)
                    yield Cause("support", f"node {node!r} ({direction})", _SPRINGS, states)
        frequencies_hz = np.tile(self.intact.frequencies_hz, (len(_GAINS), 1))
        for column, sensor in enumerate(self.frame.sensor_ids):
            shapes = np.tile(self.intact.shapes, (len(_GAINS), 1, 1))
            shapes[:, :, column] *= 1 + _GAINS[:, None]
            yield Cause("gain", sensor, _GAINS, ModalState(frequencies_hz, shapes))

    def _harmless_states(self, loads_n: Sequence[float]) -> Iterator[ModalState]:
        """States that a healthy structure may take: other loads, and another temperature."""
        start = np.zeros(len(self.frame.unknown_loads))
        start[: len(loads_n)] = loads_n
        trials = [(start, 0.95), (start, 1.05)]
        for index, (low, high) in enumerate(self.frame.buckling_loads):
            if np.isfinite(reach := min(-low, high)):
                for value in np.linspace(-0.9, 0.9, 8) * reach:
                    trials.append((np.where(np.arange(len(start)) == index, value, start), 1.0))
        intact = self.frame.mass @ self._modes.vectors[:, self._chosen]
        for loads, scale in trials:
            try:
                modes = self.frame.modes(len(self._modes.eigenvalues), loads, scale)
            except UnstableError:
                continue
            follow = np.abs(intact.T @ modes.vectors).argmax(axis=1)
            shapes = (self.frame.sensor_matrix @ modes.vectors[:, follow]).T
            yield ModalState(modes.frequencies_hz[follow], shapes)
