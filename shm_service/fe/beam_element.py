"""The plane Euler-Bernoulli element. Local DOFs are (u1, v1, r1, u2, v2, r2)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shm_service.arrays import Floats, Integers

_AXIAL = np.ix_([0, 3], [0, 3])
_BENDING = np.ix_([1, 2, 4, 5], [1, 2, 4, 5])
# For a unit length; rows and columns of rotations are scaled by the true one.
_ELASTIC = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_GEOMETRIC = np.array([[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]) / 30
_MASS = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


@dataclass(frozen=True, kw_only=True, eq=False)
class Element:
    """One element. Its matrices are 6 by 6, in global axes."""

    member: str
    number: int  # from 1 at the member's first node
    start_m: Floats
    end_m: Floats
    ea_n: float
    ei_n_m2: float
    mass_kg_m: float
    dofs: Integers  # rows in the structure's matrices; -1 where supported

    @cached_property
    def length_m(self) -> float:
        return float(np.linalg.norm(self.end_m - self.start_m))

    @property
    def position_m(self) -> float:
        """The centre, along the member."""
        return (self.number - 0.5) * self.length_m

    @cached_property
    def bending_stiffness(self) -> Floats:
        return self._global(bending=self.ei_n_m2 / self.length_m**3 * _ELASTIC)

    @property
    def stiffness(self) -> Floats:
        axial = self.ea_n / self.length_m * np.array([[1, -1], [-1, 1]])
        return self.bending_stiffness + self._global(axial=axial)

    @cached_property
    def mass(self) -> Floats:
        mass_kg = self.mass_kg_m * self.length_m
        return self._global(axial=mass_kg / 6 * np.array([[2, 1], [1, 2]]), bending=mass_kg * _MASS)

    @property
    def geometric_stiffness(self) -> Floats:
        """The stiffness that 1 N of tension adds."""
        return self._global(bending=_GEOMETRIC / self.length_m)

    def tension_n(self, displacements: Floats) -> float:
        local = self._rotation @ displacements
        return float(self.ea_n / self.length_m * (local[3] - local[0]))

    def interpolation(self, share: float) -> Floats:
        """Return the 2 by 6 matrix that gives (x, y) motion at `share` of the length."""
        s, length = share, self.length_m
        axial = [1 - s, 0, 0, s, 0, 0]
        first = [1 - 3 * s**2 + 2 * s**3, length * s * (1 - s) ** 2]
        second = [3 * s**2 - 2 * s**3, length * s**2 * (s - 1)]
        local = np.array([axial, [0, *first, 0, *second]])
        return self._rotation[:2, :2].T @ local @ self._rotation

    @cached_property
    def _rotation(self) -> Floats:
        c, s = (self.end_m - self.start_m) / self.length_m
        return np.kron(np.eye(2), np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]))

    def _global(self, axial: Floats | None = None, bending: Floats | None = None) -> Floats:
        local = np.zeros((6, 6))
        if axial is not None:
            local[_AXIAL] = axial
        if bending is not None:
            scale = np.array([1, self.length_m, 1, self.length_m])
            local[_BENDING] = bending * np.outer(scale, scale)
        return self._rotation.T @ local @ self._rotation
