"""What the spectrum itself says about a candidate pole: is there a peak, and is it a tone?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from shm_service.arrays import Complexes, Floats
from shm_service.oma.ssi import Candidate

_LIGHTEST_DAMPING = 0.001
_LEAST_DB = 4.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Evidence:
    prominence_db: float  # the peak over its surroundings
    needed_db: float  # more than noise alone can reach
    is_centred: bool  # the spectrum falls away on both sides
    is_tone: bool


def weigh(candidate: Candidate, others: Sequence[Candidate]) -> Evidence:
    """Look at the record through the candidate's shape, with and without its neighbours."""
    band = candidate.band
    centre = candidate.frequency_hz / band.step_hz
    width = max(abs(candidate.damping_ratio) * centre, 2.0)
    outer = max(6 * width, 80.0)
    reach = max(outer, 0.02 * centre)
    near = slice(max(1, int(centre - reach)), min(len(band.lines), int(centre + reach) + 2))
    offset = np.arange(near.start, near.stop) - centre

    def sides(start: float, stop: float, least: int) -> list[slice]:
        edges = np.searchsorted(offset, [[-stop, -start], [start, stop]])
        return [slice(low, high) for low, high in edges if high - low >= least]

    peak = slice(*np.searchsorted(offset, [-width, width]))
    flanks, shoulders = sides(3 * width, outer, 4), sides(width, 3 * width, 16)
    count = peak.stop - peak.start
    if not flanks:
        return Evidence(prominence_db=0.0, needed_db=_LEAST_DB, is_centred=True, is_tone=False)

    # The largest eigenvalue of noise on `count` lines, allowing for a search of the whole band.
    chance = (1 + (np.sqrt(band.lines.shape[1]) + 1.5) / np.sqrt(count)) ** 2
    views = []
    for weights in _filters(candidate, others, outer * band.step_hz):
        power = np.abs(band.levelled_lines[near] @ weights).astype(float) ** 2 + 1e-30
        floors = [_level(power[flank]) for flank in flanks]
        floor = float(np.prod(floors) ** (1 / len(floors)))
        # At a step in the spectrum, the higher flank is the one to beat.
        prominence = power[peak].mean() / max(floor, max(floors) / 2)
        # A mode stands 3.4 times above its shoulders; a pole on another mode's slope does not.
        least = (
            1.6
            * np.exp(-4 / np.sqrt(count))
            * max(map(_level, (power[s] for s in shoulders)), default=0)
        )
        views.append((_level(power[peak]) > least, prominence, floor, weights))
    is_centred, prominence, floor, weights = max(views, key=lambda view: view[:2])
    return Evidence(
        prominence_db=float(10 * np.log10(prominence)),
        needed_db=max(float(10 * np.log10(chance)) + 1, _LEAST_DB),
        is_centred=is_centred,
        is_tone=prominence > chance
        and _is_tone(candidate, band.lines[near] @ weights, offset, floor),
    )


def _level(power: Floats) -> float:
    """The mean of exponentially distributed lines, from their median, so that peaks don't count."""
    middle = len(power) // 2
    return float(np.partition(power, middle)[middle] / np.log(2))


def _filters(candidate: Candidate, others: Sequence[Candidate], reach_hz: float) -> list[Complexes]:
    """Return channel weights: the shape itself, then the shape with its neighbours shut out."""
    shapes = [candidate.shape] + [
        other.shape
        for other in others
        if abs(other.frequency_hz - candidate.frequency_hz) < reach_hz + 3 * other.half_width_hz
    ]
    unit = np.array(shapes) / candidate.band.scale
    unit /= np.linalg.norm(unit, axis=1, keepdims=True) + 1e-300
    own, unlike = unit[0], unit[np.abs(unit @ unit[0].conj()) ** 2 < 0.8]
    filters = [own]
    if len(unlike):
        filters.append(np.linalg.solve(unlike.T @ unlike.conj() + 0.01 * np.eye(len(own)), own))
    return [weights.conj().astype(np.complex64) for weights in filters]


def _is_tone(candidate: Candidate, signal: Complexes, offset: Floats, floor: float) -> bool:
    """A machine keeps its amplitude; a randomly driven mode swells and fades.

    The envelope's relative variance, less what noise explains, is 1 for a mode and 0 for a tone.
    A record of few decay times gives a mode little room to vary, so the limit shrinks with it.
    """
    if candidate.damping_ratio > 0.01:
        return False
    band = candidate.band
    decay_times = 2 * np.pi * _LIGHTEST_DAMPING * candidate.frequency_hz * band.duration_s
    limit = min(0.25, 0.015 * decay_times)
    width = candidate.half_width_hz / band.step_hz
    is_line = width < 0.5 and decay_times > 10
    narrow = max(20.0, 4 * width)
    wandering = max(narrow, 0.02 * candidate.frequency_hz / band.step_hz)
    taper = band.weights * band.calm
    for reach in {narrow, wandering, 8.0 if is_line else narrow}:
        lines = signal[np.abs(offset) <= reach]
        size = fft.next_fast_len(4 * len(lines))
        envelope = np.abs(fft.ifft(lines, size, norm="forward")).astype(float) ** 2
        steady = taper[np.arange(size) * len(taper) // size] > 0.99
        noise = floor * len(lines) / (envelope.mean() + 1e-30)
        if steady.sum() < size // 4 or noise > (0.5 if is_line else 0.2):
            continue
        spread = envelope[steady].var() / (envelope[steady].mean() ** 2 + 1e-60)
        if (spread - noise * (2 - noise)) / (1 - noise) ** 2 < limit + is_line * noise / 2:
            return True
    return False
