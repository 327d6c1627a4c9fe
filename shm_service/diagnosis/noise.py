"""How much the features of a healthy structure scatter, learnt from few samples."""

import numpy as np

from shm_service.arrays import Flags, Floats

_FOLDS = 5


def shrunk_covariance(samples: Floats, modes: int) -> Floats:
    """Ledoit-Wolf shrinkage of samples by features, towards independent features."""
    count, size = samples.shape
    centred = samples - samples.mean(axis=0)
    deviation = np.sqrt(_pooled(centred.var(axis=0, ddof=1), modes))
    scaled = centred / deviation
    product = scaled.T @ scaled
    sample = product / (count - 1)
    scatter = (np.mean(np.sum(scaled**2, axis=1) ** 2) - np.sum((product / count) ** 2)) / count
    share = np.clip(scatter / max(np.sum((sample - np.eye(size)) ** 2), 1e-12), 0.05, 1)
    return ((1 - share) * sample + share * np.eye(size)) * np.outer(deviation, deviation)


def calibration(samples: Floats, modes: int, signatures: Floats) -> tuple[float, float]:
    """Score samples that the covariance has not seen against each signature.

    Returns the factor by which the scores' variance is understated, and their lag-1 correlation.
    """
    folds = []
    for held in np.array_split(np.arange(len(samples)), _FOLDS):
        rest = np.delete(samples, held, axis=0)
        weights = np.linalg.solve(shrunk_covariance(rest, modes), signatures.T)
        norms = np.sqrt(np.sum(signatures.T * weights, axis=0)) + 1e-300
        folds.append((samples[held] - rest.mean(axis=0)) @ weights / norms)
    scores = np.concatenate(folds)
    memory = np.sum(scores[:-1] * scores[1:]) / max(np.sum(scores**2), 1e-300)
    return max(1.0, float(np.mean(scores**2, axis=0).max())), float(np.clip(memory, 0, 0.8))


def typical(samples: Floats, healthy: Floats, modes: int) -> Flags:
    """Mark the samples whose shapes agree with their fellows: one bad fit must not move a mean."""
    spread = 1.4826 * np.median(np.abs(healthy - np.median(healthy, axis=0)), axis=0)
    scores = (samples - np.median(samples, axis=0)) ** 2 / _pooled(spread**2, modes)
    return scores[:, modes:].reshape(len(samples), modes, -1).mean(axis=2).max(axis=1) < 16


def _pooled(variance: Floats, modes: int) -> Floats:
    """Give the entries of each mode's shape their mean variance."""
    shapes = variance[modes:].reshape(modes, -1)
    pooled = np.repeat(shapes.mean(axis=1), shapes.shape[1])
    return np.maximum(np.concatenate([variance[:modes], pooled]), 1e-12)
