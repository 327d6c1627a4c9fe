"""Matrices written as sums of squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from shm_service.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Terms:
    """Parts, each with a few DOFs and rows. Their matrix is the sum of weight * row^T row."""

    size: int
    dofs: Integers  # parts by columns; -1 where held or absent
    rows: Floats  # parts by rows by columns

    @cached_property
    def operator(self) -> sparse.csr_array:
        """All the rows, part after part, over the structure's DOFs."""
        parts, count, _ = self.rows.shape
        columns = np.broadcast_to(self.dofs[:, None], self.rows.shape)
        used = (columns >= 0) & (self.rows != 0)
        part, row, _ = np.nonzero(used)
        places = part * count + row, columns[used]
        return sparse.csr_array((self.rows[used], places), shape=(parts * count, self.size))

    def matrix(self, weights: Floats) -> sparse.csc_array:
        rows = self._quickest
        return sparse.csc_array(rows.T @ (rows * weights.reshape(-1, 1)))

    @cached_property
    def _quickest(self) -> sparse.csr_array | Floats:
        """Sampling methods assemble a small model thousands of times."""
        return (
            self.operator.toarray()
            if self.operator.shape[0] * self.size**2 < 1e7
            else self.operator
        )

    def blocks(self, weights: Floats) -> Floats:
        """Return each part's own matrix."""
        return self.rows.mT @ (self.rows * weights.reshape(*self.rows.shape[:2], 1))

    def absolute(self, weights: Floats) -> sparse.csc_array:
        """Assemble the parts' matrices with every entry made positive."""
        rows, columns = np.broadcast_arrays(self.dofs[:, :, None], self.dofs[:, None])
        free = (rows >= 0) & (columns >= 0)
        entries = np.abs(self.blocks(weights))[free], (rows[free], columns[free])
        return sparse.csc_array(entries, shape=(self.size, self.size))


class Form:
    """A matrix that is linear in its weights, and grows with each of them."""

    def __init__(self, *parts: Terms | sparse.csc_array) -> None:
        """A part that is a matrix must be positive semidefinite, and takes one weight."""
        self._parts = parts

    def matrix(self, weights: Sequence[Floats], *, absolute: bool = False) -> sparse.csc_array:
        """`absolute` makes every entry of every element's matrix positive before adding."""
        matrices = []
        for part, weight in zip(self._parts, weights, strict=True):
            if not weight.size:
                continue
            if isinstance(part, Terms):
                matrices.append(part.absolute(weight) if absolute else part.matrix(weight))
            else:
                matrices.append(weight.item() * (abs(part) if absolute else part))
        return sum(matrices[1:], matrices[0])
