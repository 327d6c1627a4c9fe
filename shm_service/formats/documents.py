"""Results as JSON documents, the same in the commands, the API and on MQTT."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from shm_service.diagnosis.alarms import Alarm
from shm_service.diagnosis.damage import Assessment
from shm_service.diagnosis.monitor import Outcome
from shm_service.oma import Identification, Mode
from shm_service.text import iso_time

Document = dict[str, Any]


def mode_document(mode: Mode, channels: Sequence[str]) -> Document:
    return {
        "frequency_hz": mode.frequency_hz,
        "frequency_sd_hz": _finite(mode.frequency_sd_hz),
        "damping_ratio": mode.damping_ratio,
        "confidence": round(mode.confidence, 2),
        "shape": {
            c: _finite(round(v, 6)) for c, v in zip(channels, mode.shape.tolist(), strict=True)
        },
    }


def identification_document(result: Identification, channels: Sequence[str]) -> Document:
    return {
        "fs_hz": result.fs_hz,
        "samples": result.samples,
        "channels": list(channels),
        "left_out": {channels[column]: reason for column, reason in result.left_out.items()},
        "harmonics_hz": list(result.harmonics_hz),
        "modes": [mode_document(mode, channels) for mode in result.modes],
        "rejected": [mode_document(m, channels) | {"reason": m.reason} for m in result.rejected],
    }


def window_document(outcome: Outcome) -> Document:
    analysis, channels = outcome.analysis, list(outcome.analysis.channels)
    return {
        "start": iso_time(analysis.start_s),
        "end": iso_time(analysis.end_s),
        "missing_ratio": analysis.missing_ratio,
        "modes": [{"name": n} | mode_document(m, channels) for n, m in outcome.modes.items()],
        "harmonics_hz": list(
            analysis.identification.harmonics_hz if analysis.identification else ()
        ),
        "loads": [asdict(load) for load in outcome.loads],
        "channels": {name: asdict(health) for name, health in analysis.channels.items()},
        "environment": analysis.environment,
        "problem": analysis.problem,
    }


def assessment_document(assessment: Assessment) -> Document:
    return {
        "detected": None if assessment.verdict == "cannot tell" else assessment.verdict == "damage",
        "candidates": [asdict(candidate) for candidate in assessment.candidates],
    } | asdict(assessment)


def alarm_document(alarm: Alarm) -> Document:
    return {
        "id": alarm.id,
        "structure": alarm.structure,
        "kind": alarm.kind,
        "state": alarm.state,
        "severity": alarm.severity,
        "raised_at": iso_time(alarm.raised_s),
        "changed_at": iso_time(alarm.changed_s),
        "message": alarm.message,
        "candidates": [asdict(candidate) for candidate in alarm.candidates],
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
