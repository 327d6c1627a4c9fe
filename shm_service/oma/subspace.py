"""The state subspace of one band, from its correlations.

The block Hankel matrix of correlations factors as H = O C. H is whitened on both sides before its
SVD (canonical variate weighting). Unweighted, the sampling noise of strong modes outranks weak
modes and splits true poles in two.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from shm_service.arrays import Complexes, Floats
from shm_service.oma.bands import Band
from shm_service.oma.correlation import lag_sums

_ROWS = 20
_MIN_SIZE = 160  # of the Hankel matrix; few channels need more rows
_MAX_ORDER = 120
_SPARE = 12  # orders tried beyond the significant one
_SIGNALS = 12  # more channels than this are mixed down, unless they carry more
_MAX_SIGNALS = 32
_RIDGE = 0.02  # keeps the whitening from raising filter skirts and round-off


@dataclass(frozen=True, slots=True, kw_only=True)
class Subspace:
    """H ~ O C, factored so that the state matrix of every order comes from leading blocks."""

    state_basis: Floats  # q of the whitened least-squares problem O[:-L] A = O[L:]
    triangle: Floats  # its r
    shifted: Floats  # q^T O[L:]
    right: Floats  # the pseudo-inverse of C
    outputs: Floats  # channels by states
    mixing: Floats  # channels by signals
    emphasis: Floats  # each instant's weight in the correlations

    @property
    def orders(self) -> range:
        """The model orders worth trying: from the significant one up."""
        return range(max(2, len(self.triangle) - _SPARE), len(self.triangle) + 1, 2)

    def eigenpairs(self, order: int) -> tuple[Complexes, Complexes]:
        """Return the discrete poles and their state vectors, as columns."""
        state = _solve(self.triangle[:order, :order], self.shifted[:order, :order], lower=False)
        values, vectors = np.linalg.eig(state)
        return values.astype(complex), vectors.astype(complex)

    def filters(self, vectors: Complexes, index: int) -> tuple[Complexes, Complexes]:
        """Return the taps, lags by channels, that read one mode from the future and the past."""
        order, signals = len(vectors), self.mixing.shape[1]
        left = np.linalg.solve(vectors.T + 1e-14 * np.eye(order), np.eye(order)[index])
        ahead: Complexes = self.state_basis[:, :order] @ _solve(
            self.triangle[:order, :order].T, left
        )
        behind = self.right[:, :order] @ vectors[:, index]
        return ahead.reshape(-1, signals) @ self.mixing.T, behind.reshape(
            -1, signals
        ) @ self.mixing.T


def subspace(band: Band) -> Subspace:
    """Return the subspace that stands above chance, and a few spare dimensions."""
    count = len(band.samples)
    levelled = band.samples * np.sqrt(band.calm)[:, None]
    mixing = _mixing(levelled)
    signals = mixing.shape[1]
    rows = max(min(_ROWS, 320 // signals), _MIN_SIZE // signals)
    rows = min(rows, max(10, count // (10 * signals)))

    emphasis = _emphasis(band, 2 * rows)
    lags = _correlations(band, mixing, emphasis, 2 * rows)
    steps = np.arange(rows)
    hankel = _block_matrix((mixing.T @ lags)[steps[:, None] + steps + 1])
    levelled = levelled @ mixing
    auto = lag_sums(levelled, levelled, rows) / count
    auto = np.concatenate([auto[:0:-1].transpose(0, 2, 1), auto])
    future = _cholesky(_block_matrix(auto[steps[:, None] - steps + rows - 1]))
    past = _cholesky(_block_matrix(auto[steps - steps[:, None] + rows - 1]))

    white = _solve(future, _solve(past, hankel.T).T)
    # The largest canonical correlation that two independent noises of this size reach.
    share = min(0.5, len(white) / max(int(np.count_nonzero(emphasis)), 1))
    chance = 2 * np.sqrt(share * (1 - share)) * np.sqrt(emphasis.mean())
    most = min(_MAX_ORDER, (rows - 1) * signals * 3 // 4) // 2 * 2
    for size in sorted({min(most, 40), most}):
        left, values, right = _leading_svd(white, size)
        significant = -(-np.count_nonzero(values > chance) // 2) * 2
        if significant + _SPARE <= size:
            break
    order = min(size, significant + _SPARE)
    left, values, right = left[:, :order], values[:order], right[:, :order]
    root = np.sqrt(np.maximum(values, 1e-12 * values[0] + 1e-30))
    left, right = left * root, _solve(past, right, transposed=True) / root
    q, r = np.linalg.qr(left[:-signals])
    q = _solve(future[:-signals, :-signals], q, transposed=True)
    return Subspace(
        state_basis=q,
        triangle=r + np.diag(np.where(np.diag(r) == 0, root, 0)),
        shifted=q.T @ (future[signals:] @ left),
        right=right,
        outputs=_block_matrix(lags[None, 1 : rows + 1]) @ right,
        mixing=mixing,
        emphasis=emphasis,
    )


def _mixing(samples: Floats) -> Floats:
    """Return the principal components worth keeping, as columns."""
    count, channels = samples.shape
    most = min(_MAX_SIGNALS, max(4, count // 80))
    if channels <= min(_SIGNALS, most):
        return np.eye(channels, dtype=np.float32)
    power, components = np.linalg.eigh(samples.T @ samples)
    noise = max(power[channels // 8], 1e-4 * power[-1])
    return components[:, -min(most, max(_SIGNALS, np.count_nonzero(power > 3 * noise))) :]


def _emphasis(band: Band, span: int) -> Floats:
    """Weight the earlier sample of each product only, and sum all lags over the same instants.

    A decay then stays an exact exponential, however short the record.
    """
    taper = band.weights
    first, last = np.flatnonzero(taper > 0.999 * taper.max())[[0, -1]]
    stop = max(last - span, (first + last) // 2 + 1)
    emphasis = np.zeros(len(taper), np.float32)
    emphasis[first:stop] = band.calm[first:stop]
    return emphasis


def _correlations(band: Band, mixing: Floats, emphasis: Floats, span: int) -> Floats:
    """Return lags by channels by signals."""
    lags = lag_sums(band.samples, band.samples @ mixing * emphasis[:, None], span) / len(emphasis)
    if band.weights[emphasis > 0].min() < 0.999:
        # Gaps cost each lag a different share of its products.
        earlier = (band.weights * emphasis)[:, None]
        lags /= np.maximum(lag_sums(band.weights[:, None], earlier, span) / earlier.sum(), 0.05)
    return lags


def _block_matrix(blocks: Floats) -> Floats:
    rows, _, height, _ = blocks.shape
    return blocks.transpose(0, 2, 1, 3).reshape(rows * height, -1)


def _cholesky(covariance: Floats) -> Floats:
    ridge = _RIDGE * np.trace(covariance) / len(covariance) + 1e-20
    return np.linalg.cholesky(covariance + np.float32(ridge) * np.eye(len(covariance), dtype="f4"))


def _solve(
    triangle: Floats, rhs: NDArray[Any], *, lower: bool = True, transposed: bool = False
) -> NDArray[Any]:
    return linalg.solve_triangular(triangle, rhs, int(transposed), lower, check_finite=False)


def _leading_svd(matrix: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """A randomised SVD with two power passes, seeded so that results repeat."""
    size = min(count + 10, *matrix.shape)
    basis = np.random.default_rng(0).standard_normal((matrix.shape[1], size), np.float32)
    for factor in (matrix, matrix.T, matrix, matrix.T):
        basis = linalg.lu(factor @ basis, permute_l=True, check_finite=False)[0]
    basis = linalg.qr(matrix @ basis, mode="economic", check_finite=False)[0]
    right, values, left = np.linalg.svd((matrix.T @ basis).astype(float), full_matrices=False)
    return basis @ left[:count].T, values[:count], right[:, :count]
