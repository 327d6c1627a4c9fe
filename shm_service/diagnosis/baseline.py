"""The measured healthy state. Both classes are stored, so their fields are a format."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel

from shm_service.diagnosis.loads import LoadEstimate
from shm_service.diagnosis.signatures import ModalState
from shm_service.oma import Mode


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
