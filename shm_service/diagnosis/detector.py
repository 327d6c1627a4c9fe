"""The statistical test: which cause, and how much of it, best explains a change of features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from shm_service.arrays import Floats
from shm_service.diagnosis.signatures import LOSSES, Cause, ModalState, Signatures

_FREQUENCY_DRIFT = 0.005


@dataclass(frozen=True, slots=True)
class Score:
    cause: Cause
    q: float  # twice the log-likelihood ratio against no change
    amount: float
    sizes: Floats  # the size of the signature at each amount, in standard deviations

    @property
    def z(self) -> float:
        return float(np.sqrt(max(self.q, 0.0)))


class Detector:
    """The signatures as seen through one choice of modes and sensors."""

    def __init__(
        self, signatures: Signatures, modes: Sequence[int], sensors: Sequence[int]
    ) -> None:
        self._modes, self._sensors, self._frame = list(modes), list(sensors), signatures.frame
        self._signs = signatures.intact.select(self._modes, self._sensors).shapes
        intact = self.features(signatures.intact)
        self._changes = [
            (cause, self.features(cause.states) - intact)
            for cause in signatures.damage + signatures.others
        ]
        self._harmless = np.array([self.features(state) - intact for state in signatures.harmless])

    def features(self, state: ModalState) -> Floats:
        return state.select(self._modes, self._sensors).features(self._signs)

    def damage_signatures(self, loss: float) -> Floats:
        """Return elements by features."""
        row = np.abs(LOSSES - loss).argmin()
        return np.nan_to_num([s[row] for cause, s in self._changes if cause.kind == "damage"])

    def drift(self, stiffness_sd: float) -> Floats:
        """Return the covariance of what the baseline may not have seen, yet is no damage."""
        elements = self._frame.elements
        centres = np.array([(element.start_m + element.end_m) / 2 for element in elements])
        distances = np.linalg.norm(centres[:, None] - centres, axis=2)
        smooth = np.exp(-distances / (0.25 * sum(element.length_m for element in elements)))
        slopes = self.damage_signatures(0.01) / 0.01
        covariance = (
            stiffness_sd**2 * slopes.T @ smooth @ slopes + self._harmless.T @ self._harmless
        )
        frequencies = np.arange(len(self._modes))
        covariance[frequencies, frequencies] += _FREQUENCY_DRIFT**2
        return covariance

    def score(self, change: Floats, covariance: Floats) -> tuple[list[Score], float]:
        """Return each cause's best score, damage first, and the change's own squared size."""
        whiten = linalg.inv(np.linalg.cholesky(covariance))
        seen, scores = whiten @ change, []
        for cause, signature in self._changes:
            white = signature @ whiten.T
            squares = np.sum(white**2, axis=1)
            q = np.nan_to_num(2 * white @ seen - squares, nan=-1e300)
            best = q.argmax()
            scores.append(
                Score(cause, float(q[best]), float(cause.amounts[best]), np.sqrt(squares))
            )
        return scores, float(seen @ seen)
