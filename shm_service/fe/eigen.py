"""Vibration modes and buckling factors of assembled matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

from shm_service.arrays import Floats

_DENSE_UP_TO = 150  # DOFs


class UnstableError(ValueError):
    """The stiffness matrix is not positive definite: the structure has buckled."""


@dataclass(frozen=True, slots=True)
class Modes:
    eigenvalues: Floats  # (2 pi f)^2, ascending
    vectors: Floats  # DOFs by modes, scaled to unit modal mass

    @property
    def frequencies_hz(self) -> Floats:
        return np.sqrt(self.eigenvalues) / (2 * np.pi)


def lowest_modes(stiffness: csc_array, mass: csc_array, count: int) -> Modes:
    """Solve K phi = lambda M phi, for as many of `count` modes as the matrices have."""
    if count > stiffness.shape[0] // 2:
        if _positive_factor(stiffness) is None:
            raise UnstableError
        values, vectors = linalg.eigh(stiffness.toarray(), mass.toarray())
        if values[0] > 1e-11 * values[-1]:
            return Modes(values[:count], vectors[:, :count])
    # Solving for 1 / lambda keeps the lowest modes accurate, at the cost of the highest.
    inverse, vectors = _largest(mass, stiffness, count)
    return Modes(1 / inverse, vectors / np.sqrt(inverse))


def buckling_factors(stiffness: csc_array, geometric: csc_array, count: int) -> Floats:
    """Return the lowest positive c with K + c G singular; none if the load only stiffens."""
    scale = np.max(np.abs(geometric.diagonal()) / stiffness.diagonal())
    if scale == 0 or _positive_factor(stiffness + 1e5 / scale * geometric) is not None:
        return np.empty(0)
    inverse, _ = _largest(-geometric, stiffness, count)
    return 1 / inverse[inverse > 1e-5 * scale]


def _largest(matrix: csc_array, stiffness: csc_array, count: int) -> tuple[Floats, Floats]:
    """Return the largest mu of A x = mu K x, descending, with x^T K x = 1."""
    size = stiffness.shape[0]
    count = min(count, size)
    if size <= _DENSE_UP_TO or count > size // 3:
        try:
            values, vectors = linalg.eigh(
                matrix.toarray(), stiffness.toarray(), subset_by_index=(size - count, size - 1)
            )
        except linalg.LinAlgError:
            raise UnstableError from None
    else:
        factor = _positive_factor(stiffness)
        if factor is None:
            raise UnstableError
        start = np.random.default_rng(0).standard_normal(size)
        solve = LinearOperator((size, size), factor.solve, dtype=float)
        values, vectors = eigsh(matrix, count, stiffness, which="LA", v0=start, Minv=solve)
    order = np.argsort(values)[::-1]
    return values[order], vectors[:, order]


def _positive_factor(matrix: csc_array) -> SuperLU | None:
    """Factor a symmetric matrix if it is positive definite."""
    try:
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    # With no pivoting, the pivots have the signs of the eigenvalues.
    return factor if factor.U.diagonal().min() > 0 else None
