"""Identification with no settings: SSI in several bands, with each candidate put to the test."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shm_service.arrays import Flags, Floats
from shm_service.errors import InputError
from shm_service.oma import ssi
from shm_service.oma.bands import MIN_SAMPLES, bands, transform
from shm_service.oma.evidence import weigh
from shm_service.oma.result import Identification, Mode
from shm_service.oma.shapes import collinearity, mac, normalised
from shm_service.signals.health import MAX_MISSING_RATIO, fault
from shm_service.signals.packet import MAX_CHANNELS

_ACCEPT = 0.5
_NEAR_MISS_DB = 2.0


class _Verdict(NamedTuple):
    candidate: ssi.Candidate
    deviation_hz: float  # NaN for a candidate that is far from passing
    confidence: float
    doubt: str
    is_tone: bool


def identify(samples: ArrayLike, fs_hz: float) -> Identification:
    """Return the modes of an ambient vibration record.

    Parameters
    ----------
    samples
        Samples by channels, or one channel as a flat array. NaN marks a missing sample.
    fs_hz
        The sample rate.

    Raises
    ------
    InputError
        If the record is too short, or no channel has a signal.
    """
    record = _checked(samples, fs_hz)
    left_out, present = _usable(record)
    used = [i for i in range(record.shape[1]) if i not in left_out]
    spectrum = transform(record[:, used] if left_out else record, float(fs_hz), present)
    found = [candidate for band in bands(spectrum) for candidate in ssi.candidates(band)]
    firm = [candidate for candidate in found if candidate.support >= 0.5]
    modes: list[Mode] = []
    rejected: list[Mode] = []
    tones = []
    for verdict in _distinct([_judge(candidate, firm) for candidate in found]):
        candidate = verdict.candidate
        if verdict.is_tone:
            tones.append(candidate.frequency_hz)
            continue
        shape = np.full(record.shape[1], np.nan, complex)
        shape[used] = normalised(candidate.shape)
        mode = Mode(
            frequency_hz=candidate.frequency_hz,
            frequency_sd_hz=verdict.deviation_hz,
            damping_ratio=max(candidate.damping_ratio, 0.0),
            complex_shape=shape,
            confidence=verdict.confidence,
            reason=None if verdict.confidence >= _ACCEPT else verdict.doubt,
        )
        (rejected if mode.reason else modes).append(mode)
    return Identification(
        fs_hz=float(fs_hz),
        samples=len(record),
        modes=tuple(modes),
        harmonics_hz=tuple(tones),
        rejected=tuple(rejected),
        left_out=left_out,
    )


def _checked(samples: ArrayLike, fs_hz: float) -> Floats:
    try:
        record = np.asarray(samples)
        if record.dtype.kind == "c":
            raise TypeError("they are complex")
        record = record if record.dtype.kind == "f" else record.astype(float)
        rate_is_sound = 0 < fs_hz < np.inf
    except (TypeError, ValueError) as error:
        raise InputError(f"samples and fs_hz must be real numbers: {error}") from None
    if not rate_is_sound:
        raise InputError(f"fs_hz is {fs_hz}; give the sample rate in Hz, above zero")
    if record.ndim == 1:
        record = record[:, None]
    if record.ndim != 2 or not 0 < record.shape[1] <= MAX_CHANNELS:
        raise InputError(
            f"the record has shape {record.shape}; give one row a sample and one column a "
            f"channel (1 to {MAX_CHANNELS}), transposing it if need be"
        )
    if len(record) < MIN_SAMPLES:
        raise InputError(
            f"the record is too short: {len(record)} samples. At least {MIN_SAMPLES} are needed "
            f"({MIN_SAMPLES / fs_hz:.3g} s at this rate), and 1000 cycles of the lowest mode "
            "give good results"
        )
    return record


def _usable(record: Floats) -> tuple[dict[int, str], Flags]:
    """Return the channels to leave out, and the instants at which all the others have a sample.

    Correlating each pair over its own instants would distort the shapes.
    """
    left_out = {i: reason for i, column in enumerate(record.T) if (reason := fault(column))}
    if len(left_out) == record.shape[1]:
        reasons = " or ".join(sorted(set(left_out.values())))
        raise InputError(f"no channel has a signal: each one is {reasons}")
    missing = ~np.isfinite(record)
    missing[:, list(left_out)] = False
    if not missing.any():
        return left_out, np.ones(len(record), bool)
    while (absent := missing.any(axis=1)).mean() > MAX_MISSING_RATIO:
        worst = int(missing.sum(axis=0).argmax())
        left_out[worst], missing[:, worst] = "too full of gaps", False
    return left_out, ~np.asarray(absent)


def _judge(candidate: ssi.Candidate, others: list[ssi.Candidate]) -> _Verdict:
    """Score a candidate by its weakest test. Each test gives 0.5 at its threshold."""
    evidence = weigh(candidate, others)
    margin_db = evidence.prominence_db - evidence.needed_db
    tests = [
        (
            0.5 + margin_db / 10,
            f"its peak stands {evidence.prominence_db:.1f} dB above its surroundings, "
            f"and {evidence.needed_db:.1f} dB is needed",
        ),
        (candidate.support, f"it appears at only {candidate.support:.0%} of the model orders"),
    ]
    # A crossing vehicle drags a dent along, which fits as broad poles with travelling shapes.
    travel = (1 - collinearity(candidate.shape)) * min(1.0, candidate.damping_ratio / 0.03)
    if travel > 0.1:
        tests.append((candidate.support - 0.6 * travel, "it travels like a load; a mode stands"))
    if not evidence.is_centred:
        tests.append((0.3, "it lies on the slope of a stronger peak"))
    deviation_hz = np.nan
    if margin_db > -_NEAR_MISS_DB:
        # A mode of this damping gives this deviation at best; a pole fitted to noise does worse.
        duration_s = candidate.band.duration_s
        ideal_hz = np.sqrt((candidate.half_width_hz + 0.3 / duration_s) / (2 * np.pi * duration_s))
        for at_order in candidate.deviations_hz[:3]:
            # A stray pole close by inflates the deviation at that one order, so try the next.
            deviation_hz = np.fmin(deviation_hz, at_order())
            if deviation_hz < 3 * ideal_hz:
                break
        excess = max(deviation_hz / ideal_hz, 1e-3)
        tests.append(
            (
                0.5 + np.log(6 / excess) / 2 + max(margin_db, 0) / 10,
                f"its frequency is {excess:.0f} times less certain than a mode's would be",
            )
        )
        share = max(deviation_hz / candidate.frequency_hz, 1e-9)
        tests.append((0.5 + np.log(0.02 / share), f"its frequency is uncertain by {share:.0%}"))
    score, doubt = min(tests)
    confidence = float(np.clip(score, 0, 1))
    return _Verdict(candidate, float(deviation_hz), confidence, doubt, evidence.is_tone)


def _distinct(verdicts: list[_Verdict]) -> list[_Verdict]:
    """Drop the lesser of two candidates for one mode, and sort by frequency."""

    def rank(verdict: _Verdict) -> tuple[bool, bool, float]:
        deviation_hz = np.nan_to_num(verdict.deviation_hz, nan=np.inf)
        return verdict.confidence < _ACCEPT, verdict.candidate.support < 0.7, deviation_hz

    kept: list[_Verdict] = []
    for verdict in sorted(verdicts, key=rank):
        if not any(_same(verdict, other) for other in kept):
            kept.append(verdict)
    return sorted(kept, key=lambda verdict: verdict.candidate.frequency_hz)


def _same(lesser: _Verdict, greater: _Verdict) -> bool:
    a, b = lesser.candidate, greater.candidate
    gap_hz = abs(a.frequency_hz - b.frequency_hz)
    widths_hz = a.half_width_hz + b.half_width_hz
    deviation_hz = np.nan_to_num(np.hypot(lesser.deviation_hz, greater.deviation_hz))
    resolved = a.support > 0.8 and gap_hz > 8 * deviation_hz > 0
    reach_hz = 0.7 * widths_hz if resolved else max(1.5 * widths_hz, 0.01 * b.frequency_hz)
    if gap_hz > max(reach_hz, 4 * deviation_hz, 2 / a.band.duration_s):
        return False
    return bool(mac(a.shape[None] / b.band.scale, b.shape[None] / b.band.scale)[0, 0] > 0.7)
