"""The measured healthy state. Both classes are stored, so their fields are a format."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel

from shm_service.diagnosis.loads.result import LoadEstimate
from shm_service.diagnosis.signatures import ModalState
from shm_service.oma import Mode

MIN_PRESENCE = 0.7  # the share of windows that must have a mode or a sensor for it to be used


class Observation(BaseModel):
    """What one window says of the structure."""

    frequencies_hz: dict[str, float]  # by mode name
    shapes: dict[str, dict[str, float]]  # by mode name, then channel
    loads_n: dict[str, float] = {}

    @classmethod
    def of(
        cls, modes: Mapping[str, Mode], channels: Sequence[str], loads: Sequence[LoadEstimate]
    ) -> Self:
        return cls(
            frequencies_hz={name: mode.frequency_hz for name, mode in modes.items()},
            shapes={
                name: {c: float(v) for c, v in zip(channels, mode.shape, strict=True) if v == v}
                for name, mode in modes.items()
            },
            loads_n={load.id: load.value for load in loads if load.value is not None},
        )


class Baseline(BaseModel):
    window_s: float
    observations: list[Observation]

    def typical_load_n(self, load: str) -> float:
        values = [o.loads_n[load] for o in self.observations if load in o.loads_n]
        return float(np.median(values)) if values else 0.0

    def steady_modes(self, channels: Sequence[str]) -> tuple[list[str], ModalState]:
        """Return the names of the modes that most windows have, and their usual state."""
        seen = Counter(name for o in self.observations for name in o.frequencies_hz)
        names = [
            name for name, times in seen.items() if times >= MIN_PRESENCE * len(self.observations)
        ]
        return names, _typical_state(stacked(self.observations, names, channels))


def stacked(
    observations: Sequence[Observation], modes: Sequence[str], channels: Sequence[str]
) -> ModalState:
    """Return the observations as arrays, with NaN for what was not seen."""
    frequencies_hz = [[o.frequencies_hz.get(m, np.nan) for m in modes] for o in observations]
    shapes = [
        [[o.shapes.get(m, {}).get(c, np.nan) for c in channels] for m in modes]
        for o in observations
    ]
    size = (len(observations), len(modes))
    return ModalState(np.reshape(frequencies_hz, size), np.reshape(shapes, (*size, len(channels))))


def _typical_state(state: ModalState) -> ModalState:
    """Average over windows. A shape's sign is arbitrary, so take the leading singular vector."""
    shapes = np.full(state.shapes.shape[1:], np.nan)
    for mode, windows in enumerate(state.shapes.transpose(1, 0, 2)):
        seen = np.isfinite(windows)
        sensors = seen.sum(axis=0) > 0.5 * seen.any(axis=1).sum()
        known = np.nan_to_num(windows[:, sensors])
        if known.size:
            shapes[mode, sensors] = np.linalg.svd(known, full_matrices=False)[2][0]
    return ModalState(np.array([np.nanmedian(f) for f in state.frequencies_hz.T]), shapes)
