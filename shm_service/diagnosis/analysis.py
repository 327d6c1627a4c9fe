"""What one window holds, whatever came before it. This part can run on any worker."""

from dataclasses import dataclass

import numpy as np

from shm_service.errors import InputError
from shm_service.oma import Identification
from shm_service.oma.methods import Job
from shm_service.oma.record import checked
from shm_service.signals import health
from shm_service.signals.align import Window


@dataclass(frozen=True, slots=True, kw_only=True)
class ChannelHealth:
    rms: float | None
    missing_ratio: float
    fault: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Analysis:
    start_s: float
    end_s: float
    channels: dict[str, ChannelHealth]
    environment: dict[str, float]
    identification: Identification | None = None
    problem: str | None = None  # why there is no identification

    @property
    def missing_ratio(self) -> float:
        return float(np.mean([c.missing_ratio for c in self.channels.values()] or [1.0]))


def analyse(window: Window, method: str = "ssi") -> Analysis:
    samples = window.aligned()
    channels = {
        name: ChannelHealth(
            rms=health.rms(column),
            missing_ratio=health.missing_ratio(column),
            fault=health.fault(column),
        )
        for name, column in zip(window.channels, samples.T, strict=True)
    }
    identification = problem = None
    try:
        identification = Job(
            samples=checked(samples, window.fs_hz),
            fs_hz=window.fs_hz,
            method=method,
            welch=window.welch,
        ).run()
    except InputError as error:
        problem = str(error)
    return Analysis(
        start_s=window.start_s,
        end_s=window.end_s,
        channels=channels,
        environment=window.environment,
        identification=identification,
        problem=problem,
    )
