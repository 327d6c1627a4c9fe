"""Covariance-driven stochastic subspace identification (SSI) of one band."""

from shm_service.arrays import Floats
from shm_service.oma.bands import Band
from shm_service.oma.deviation import deviation
from shm_service.oma.poles import Candidate, Solution, continuous, in_band
from shm_service.oma.subspace import FixedSize, subspace


def candidates(band: Band, fixed: FixedSize | None = None) -> tuple[list[Candidate], Floats]:
    space = subspace(band, fixed)
    pairs = [space.eigenpairs(order) for order in space.orders]
    solutions = [
        Solution(
            len(values),
            continuous(values, band.fs_hz),
            (space.outputs[:, : len(values)] @ vectors).T,
        )
        for values, vectors in pairs
    ]
    return in_band(
        solutions, band, None if fixed else lambda i, j: deviation(band, space, *pairs[i], j)
    )
