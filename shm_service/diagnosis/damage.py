"""Locating lost stiffness from a few sensors (the field recipe).

The measured baseline says what is normal. The model only predicts how each cause would change the
measurements, so it need not be exact. One damaged element is assumed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, Self

import numpy as np
from scipy.special import softmax, stdtrit

from shm_service.arrays import Flags, Floats
from shm_service.diagnosis import noise
from shm_service.diagnosis.baseline import MIN_PRESENCE, Baseline, Observation, stacked
from shm_service.diagnosis.detector import Detector, Score
from shm_service.diagnosis.pairing import pair_with_model
from shm_service.diagnosis.signatures import LOSSES, ModalState, Signatures
from shm_service.fe.bounds import frequency_bands
from shm_service.fe.factor import UnstableError
from shm_service.fe.frame import Element, Frame
from shm_service.fe.model import Model

MIN_BASELINE_WINDOWS = 30
LONG_BASELINE_WINDOWS = 800
MAX_ELEMENTS = 500
_MAX_MODES = 12
_MAX_FREQUENCY_RATIO = 1.5  # between a measured mode and the model's
_FALSE_FLAG_RATE = 0.005
_LEAST_GAIN_ERROR = 0.03

Verdict = Literal["healthy", "damage", "change", "sensor", "cannot tell"]


class CannotLocateError(ValueError):
    """This baseline and model cannot locate damage. The message says why."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ElementResult:
    member: str
    element: int
    position_m: float
    loss: float  # 0 unless damage was detected and this element is a candidate
    probability: float  # that it is this element, if it is just one
    z: float
    detectable_loss: float | None  # None: not even a loss of 80 % would show

    @classmethod
    def of(cls, element: Element, score: Score, probability: float, threshold: float) -> Self:
        shows = score.sizes >= threshold + 1.28  # flagged nine times in ten
        return cls(
            member=element.member,
            element=element.number,
            position_m=element.position_m,
            loss=score.amount if probability >= 0.001 else 0.0,
            probability=probability,
            z=score.z,
            detectable_loss=float(LOSSES[shows.argmax()]) if shows.any() else None,
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Assessment:
    verdict: Verdict
    message: str
    subject: str | None = None  # what changed, for the verdicts "change" and "sensor"
    provisional: bool = True
    threshold: float | None = None
    elements: list[ElementResult] = field(default_factory=list)

    @property
    def candidates(self) -> list[ElementResult]:
        return sorted((e for e in self.elements if e.loss), key=lambda e: -e.probability)[:5]


class Locator:
    """Judges blocks of windows against one baseline."""

    def __init__(self, structure: Model, baseline: Baseline) -> None:
        count = len(baseline)
        frame = require_locatable(structure, count)
        self.frame, self._window_s = frame, baseline.window_s
        self._is_long = count >= LONG_BASELINE_WINDOWS
        self.block_windows = 20 if self._is_long else 10

        steady, usual = baseline.steady_modes(frame.sensor_ids)
        if np.isnan(usual.shapes).all():
            raise CannotLocateError("no mode is seen steadily at the model's sensors")
        loads_n = [baseline.typical_load_n(load.id) for load in frame.unknown_loads]
        try:
            model = frame.modes_up_to(_MAX_FREQUENCY_RATIO * usual.frequencies_hz.max(), loads_n)
        except UnstableError:
            raise CannotLocateError("the baseline's loads would buckle the model") from None
        bands = None
        if frame.properties.count:
            loaded = frame.with_loads(
                {u.id: n for u, n in zip(frame.unknown_loads, loads_n, strict=True)}
            )
            bands = frequency_bands(loaded, len(model.eigenvalues))
        ours, theirs = pair_with_model(
            usual.frequencies_hz,
            usual.shapes,
            model.frequencies_hz,
            frame.at_sensors(model),
            _MAX_FREQUENCY_RATIO,
            bands,
        )
        if len(ours) < 2:
            raise CannotLocateError(
                f"{len(ours)} of the measured modes ({_listed(usual.frequencies_hz)} Hz) match "
                f"the model's ({_listed(model.frequencies_hz)} Hz) in shape and frequency, and 2 "
                "are needed; check the model, and the sensors' positions and directions"
            )
        lowest = np.argsort(theirs)[:_MAX_MODES]
        self._names = [steady[index] for index in ours[lowest]]
        self._healthy = baseline.state(self._names, frame.sensor_ids)
        self._signatures = Signatures(frame, theirs[lowest], loads_n)
        self._detector = lru_cache(maxsize=2)(self._new_detector)

    def assess(self, block: Sequence[Observation], window_s: float) -> Assessment:
        current = stacked(block, self._names, self.frame.sensor_ids)
        modes, sensors = _usable([self._healthy, current])
        if len(modes) < 2:
            return self._too_few_modes(block)
        detector = self._detector(tuple(modes), tuple(sensors))
        healthy, recent = (
            detector.features(state)[_complete(state, modes, sensors)]
            for state in (self._healthy, current)
        )
        kept = noise.typical(recent, healthy, len(modes))
        if kept.mean() >= 0.5:
            recent = recent[kept]
        kept = noise.typical(healthy, healthy, len(modes))
        if kept.mean() >= 0.5:
            healthy = healthy[kept]

        # Windows shorter than the baseline's are noisier.
        count = len(recent) * min(1.0, window_s / self._window_s)
        samples = healthy
        if self._is_long:
            whole = len(healthy) // self.block_windows * self.block_windows
            samples = healthy[:whole].reshape(-1, self.block_windows, healthy.shape[1]).mean(axis=1)
        excess, memory = noise.calibration(samples, len(modes), detector.damage_signatures(0.2))
        if self._is_long:
            factor = max(1.0, self.block_windows / count) + 1 / len(samples)
        else:
            factor = (1 / count + 1 / len(samples)) * (1 + memory) / (1 - memory)
        covariance = excess * factor * noise.shrunk_covariance(samples, len(modes))
        covariance += detector.drift(0.003 if self._is_long else 0.01)
        scores, total = detector.score(recent.mean(axis=0) - samples.mean(axis=0), covariance)
        threshold = threshold_z(len(self.frame.elements), len(samples))
        return self._conclude(scores, total - 3 * len(covariance), threshold)

    def _new_detector(self, modes: tuple[int, ...], sensors: tuple[int, ...]) -> Detector:
        return Detector(self._signatures, modes, sensors)

    def _conclude(self, scores: list[Score], beyond_noise: float, threshold: float) -> Assessment:
        elements = self.frame.elements
        damage = scores[: len(elements)]
        best, other = (max(part, key=lambda s: s.q) for part in (damage, scores[len(elements) :]))
        probabilities = np.zeros(len(elements))
        verdict: Verdict = "healthy"
        subject, message = None, "No loss of stiffness is detected."
        if beyond_noise > max(2.5 * best.q, 2.5 * other.q, threshold**2):
            verdict, subject = "change", "unexplained"
            message = "The modes have changed, and no single damage, mass or sensor explains it."
        elif best.z > threshold and best.q >= other.q:
            verdict, probabilities = "damage", softmax([score.z**2 / 2 for score in damage])
            index = int(probabilities.argmax())
            message = (
                f"About {best.amount:.0%} of the {elements[index].weakens} is lost at "
                f"{best.cause.subject}, "
                f"{elements[index].position_m:.3g} m along it, or right "
                f"beside it (probability {probabilities.max():.0%}; test value {best.z:.1f}, "
                f"limit {threshold:.1f})."
            ) + _runner_up(best, other)
        # There are more of the other causes, and the drift allowance does not cover them.
        elif other.z > threshold + 1 and (
            other.cause.kind != "gain" or abs(other.amount) >= _LEAST_GAIN_ERROR
        ):
            verdict = "sensor" if other.cause.kind == "gain" else "change"
            subject = other.cause.subject if verdict == "sensor" else other.cause.kind
            message = (
                f"The modes have changed, most likely through {_in_words(other)} "
                f"(test value {other.z:.1f}, limit {threshold + 1:.1f})."
            ) + _runner_up(other, best)
        return Assessment(
            verdict=verdict,
            message=message,
            subject=subject,
            provisional=not self._is_long,
            threshold=threshold,
            elements=[
                ElementResult.of(element, score, float(probability), threshold)
                for element, score, probability in zip(elements, damage, probabilities, strict=True)
            ],
        )

    def _too_few_modes(self, block: Sequence[Observation]) -> Assessment:
        known = set(self._names)
        found = np.median([len(known & o.frequencies_hz.keys()) for o in block])
        strangers = np.median([len(o.frequencies_hz.keys() - known) for o in block])
        # A quiet night shows fewer modes. Other modes in place of the known ones are news.
        if found < 2 and strangers >= len(known) - found:
            return Assessment(
                verdict="change",
                subject="unexplained",
                provisional=not self._is_long,
                message="The baseline's modes are gone and others have come: the structure has "
                "changed greatly, or sensors were moved, turned or swapped.",
            )
        return Assessment(
            verdict="cannot tell",
            provisional=not self._is_long,
            message="Cannot tell, because fewer than 2 of the baseline's modes were seen steadily.",
        )


def require_locatable(frame: Model, baseline_windows: int) -> Frame:
    """Raise what is known to stand in the way before any data has come."""
    if not isinstance(frame, Frame):
        raise CannotLocateError(
            f"a {type(frame).__name__.lower()} is modelled whole, with no elements to tell apart"
        )
    if not frame.loads_are_placed:
        raise CannotLocateError("a load that may act at several nodes can mimic any loss")
    if not frame.sensor_ids:
        raise CannotLocateError("the model has no [[sensors]]")
    if (count := len(frame.mesh.lengths_m)) > MAX_ELEMENTS:
        raise CannotLocateError(
            f"the model has {count} elements, and locating allows {MAX_ELEMENTS}"
        )
    if baseline_windows < MIN_BASELINE_WINDOWS:
        raise CannotLocateError(
            f"the baseline has {baseline_windows} windows, and {MIN_BASELINE_WINDOWS} are needed"
        )
    return frame


def threshold_z(elements: int, samples: int) -> float:
    return float(-stdtrit(samples - 1, _FALSE_FLAG_RATE / elements))


def _usable(states: list[ModalState]) -> tuple[list[int], list[int]]:
    """Drop the rarest modes and sensors until enough windows of each state have all the rest."""
    modes, sensors = (list(range(size)) for size in states[0].shapes.shape[1:])
    for state in states:
        while modes and sensors and _complete(state, modes, sensors).mean() < MIN_PRESENCE:
            seen = np.isfinite(state.select(modes, sensors).shapes)
            by_mode = seen.any(axis=2).mean(axis=0)
            by_sensor = seen.any(axis=1).sum(axis=0) / max(seen.any(axis=(1, 2)).sum(), 1)
            if by_sensor.min() < by_mode.min():
                del sensors[by_sensor.argmin()]
            else:
                del modes[by_mode.argmin()]
    return (modes, sensors) if sensors else ([], [])


def _complete(state: ModalState, modes: list[int], sensors: list[int]) -> Flags:
    return np.asarray(np.isfinite(state.select(modes, sensors).shapes).all(axis=(1, 2)))


def _runner_up(winner: Score, second: Score) -> str:
    return f" It could also be {_in_words(second)}." if winner.q - second.q < 6 else ""


def _in_words(score: Score) -> str:
    subject, amount = score.cause.subject, score.amount
    return {
        "damage": f"a loss of {amount:.0%} at {subject}",
        "stiffening": f"a stiffening of {subject}",
        "mass": f"added mass near {subject}",
        "support": f"a support that has seized at {subject}",
        "gain": f"a gain error of {amount:+.0%} in sensor {subject!r}",
    }[score.cause.kind]


def _listed(frequencies_hz: Floats) -> str:
    return ", ".join(f"{value:.3g}" for value in np.sort(frequencies_hz)[:8])
