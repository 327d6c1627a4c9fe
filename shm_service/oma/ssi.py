"""Covariance-driven stochastic subspace identification (SSI) of one band."""

from functools import partial

from shm_service.arrays import Floats
from shm_service.oma.bands import Band
from shm_service.oma.deviation import deviation
from shm_service.oma.poles import Candidate, Solution, continuous, diagram, recurring
from shm_service.oma.subspace import FixedSize, subspace


def candidates(band: Band, fixed: FixedSize | None = None) -> tuple[list[Candidate], Floats]:
    """Return the recurring poles in the band's own range, and its stabilization diagram."""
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
    found = [
        Candidate(
            frequency_hz=cluster.frequency_hz,
            damping_ratio=cluster.damping_ratio,
            shape=cluster.shape * band.scale,
            support=cluster.support,
            band=band,
            deviations=[
                partial(deviation, band, space, *pairs[i], j)
                for i, j in cluster.central
                if not fixed
            ],
        )
        for cluster in recurring(solutions, band.low_hz, band.high_hz, band.duration_s)
    ]
    return found, diagram(solutions, band.low_hz, band.high_hz)
