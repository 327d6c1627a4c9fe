"""Factoring a stiffness matrix, which also shows whether the structure stands."""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from shm_service.arrays import Floats


class UnstableError(ValueError):
    """The stiffness matrix is not positive definite: the structure has buckled."""


class Factor:
    """Of a symmetric matrix that must be positive definite."""

    def __init__(self, matrix: csc_array) -> None:
        try:
            self._lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise UnstableError from None
        # With no pivoting, the pivots have the signs of the eigenvalues.
        pivots = self._lu.U.diagonal()[self._lu.perm_c]
        if pivots.min() <= 0 or not np.array_equal(self._lu.perm_r, self._lu.perm_c):
            raise UnstableError
        self.least_pivot = float(np.min(pivots / matrix.diagonal()))  # near 0 for a mechanism

    def solve(self, forces: Floats) -> Floats:
        return self._lu.solve(forces)
