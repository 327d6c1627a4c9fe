"""Keeping one name on each physical mode from window to window."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel

from shm_service.arrays import Complexes
from shm_service.diagnosis.pairing import assign
from shm_service.oma import Identification, Mode
from shm_service.oma.shapes import mac

_MEMORY = 0.3  # the newest window's weight in a track
_ESTABLISHED = 3  # sightings
_FORGET_AFTER = 100  # windows without a sighting, for a track that is not established
_MAX_TRACKS = 200
_NEAR_MISS = 0.3  # the confidence from which an established track may claim a rejected candidate


class Track(BaseModel):
    name: str
    frequency_hz: float
    shape: dict[str, tuple[float, float]]  # real and imaginary parts, by channel
    sightings: int = 1
    last_window: int


class Tracker(BaseModel):
    """The modes seen so far. It is stored with the structure, so names survive a restart."""

    tracks: list[Track] = []
    windows: int = 0
    names_given: int = 0

    def name(self, found: Identification, channels: Sequence[str]) -> dict[str, Mode]:
        """Return one window's modes by name, lowest first."""
        self.windows += 1
        named: dict[str, Mode] = {}
        matches = self._match(found.modes, self.tracks, channels, strict=False)
        matches += self._in_order(found.modes, matches, channels)
        unseen = [
            track
            for track in self.tracks
            if track.sightings >= _ESTABLISHED and all(track is not t for t, _ in matches)
        ]
        near_misses = [mode for mode in found.rejected if mode.confidence >= _NEAR_MISS]
        for track, mode in matches + self._match(near_misses, unseen, channels, strict=True):
            self._update(track, mode, channels)
            named[track.name] = mode
        for mode in found.modes:
            if mode not in named.values():
                self.names_given += 1
                track = Track(
                    name=f"m{self.names_given}",
                    frequency_hz=mode.frequency_hz,
                    shape=_stored(_unit(mode.complex_shape), channels),
                    last_window=self.windows,
                )
                self.tracks.append(track)
                named[track.name] = mode
        self._forget()
        return dict(sorted(named.items(), key=lambda item: item[1].frequency_hz))

    def _match(
        self, modes: Sequence[Mode], tracks: list[Track], channels: Sequence[str], *, strict: bool
    ) -> list[tuple[Track, Mode]]:
        if not modes or not tracks:
            return []
        ours = np.array([mode.complex_shape for mode in modes])
        theirs = np.array([_shape(track, channels) for track in tracks])
        likeness = mac(ours, theirs)
        shared = np.isfinite(ours).astype(int) @ np.isfinite(theirs).T
        frequencies_hz = np.array([mode.frequency_hz for mode in modes])
        gap = np.abs(np.log(frequencies_hz[:, None] / [track.frequency_hz for track in tracks]))
        if strict:
            allowed = (likeness > 0.9) & (gap < 0.02)
        else:
            # The more the shapes can tell, the further a frequency may have moved.
            allowed = (likeness > 0.8) & (gap < np.where(shared >= 3, 0.15, 0.08))
            allowed |= (gap < 0.01) & ((likeness > 0.4) | (shared == 0))
            alike = (likeness > 0.8) & (gap < 0.7)
            alone = (alike.sum(axis=0) == 1) & (alike.sum(axis=1) == 1)[:, None]
            allowed |= alike & alone & (likeness > 0.97) & (shared >= 3)
        # A stray must not take a mode from the track that has long had it.
        doubt = np.array([0.05 / track.sightings for track in tracks])
        rows, columns = assign(gap + 0.5 * (1 - likeness) + doubt, allowed)
        return [(tracks[column], modes[row]) for row, column in zip(rows, columns, strict=True)]

    def _in_order(
        self, modes: Sequence[Mode], matches: list[tuple[Track, Mode]], channels: Sequence[str]
    ) -> list[tuple[Track, Mode]]:
        """Follow a large shift that few channels cannot vouch for, if the modes keep their order.

        The modes that left since the last window must be just those that came.
        """
        left = [
            t
            for t in self.tracks
            if t.last_window == self.windows - 1 and t.sightings >= _ESTABLISHED
        ]
        left = sorted(
            (t for t in left if all(t is not m for m, _ in matches)), key=lambda t: t.frequency_hz
        )
        came = [mode for mode in modes if all(mode is not m for _, m in matches)]
        if len(left) != len(came):
            return []
        pairs = list(zip(left, came, strict=True))
        for track, mode in pairs:
            likeness = mac(mode.complex_shape[None], _shape(track, channels)[None])[0, 0]
            crosses = any(
                (t.frequency_hz < track.frequency_hz) != (m.frequency_hz < mode.frequency_hz)
                for t, m in matches
            )
            if (
                crosses
                or likeness < 0.9
                or abs(np.log(mode.frequency_hz / track.frequency_hz)) > 0.25
            ):
                return []
        return pairs

    def _update(self, track: Track, mode: Mode, channels: Sequence[str]) -> None:
        track.sightings += 1
        track.last_window = self.windows
        weight = max(_MEMORY, 1 / track.sightings)
        shift_hz = mode.frequency_hz - track.frequency_hz
        # A real jump is taken at once, so that the track does not trail behind its mode.
        track.frequency_hz += shift_hz * (weight if abs(shift_hz) < 0.05 * mode.frequency_hz else 1)
        old, new = _shape(track, channels), mode.complex_shape
        both = np.isfinite(old) & np.isfinite(new)
        if abs(fit := np.vdot(new[both], old[both])) > 0:
            new = new * fit / abs(fit) * np.linalg.norm(old[both]) / np.linalg.norm(new[both])
        track.shape |= _stored(np.where(both, old + weight * (new - old), new), channels)

    def _forget(self) -> None:
        kept = [
            track
            for track in self.tracks
            if track.sightings >= _ESTABLISHED or self.windows - track.last_window < _FORGET_AFTER
        ]
        self.tracks = sorted(kept, key=lambda track: -track.last_window)[:_MAX_TRACKS]


def _unit(shape: Complexes) -> Complexes:
    return shape / np.sqrt(np.nansum(np.abs(shape) ** 2))


def _shape(track: Track, channels: Sequence[str]) -> Complexes:
    return np.array([complex(*track.shape.get(name, (np.nan, 0.0))) for name in channels])


def _stored(shape: Complexes, channels: Sequence[str]) -> dict[str, tuple[float, float]]:
    return {
        name: (float(value.real), float(value.imag))
        for name, value in zip(channels, shape, strict=True)
        if np.isfinite(value)
    }
