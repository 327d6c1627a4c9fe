"""What the API says about the running service."""

import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cache

import numpy as np

from shm_service.config import Config
from shm_service.diagnosis.orders import Order
from shm_service.fe.frame import Frame
from shm_service.fe.model import Model
from shm_service.formats.documents import Document, assessment_document
from shm_service.ingest.archive import Archive
from shm_service.ingest.mqtt import MqttLink
from shm_service.service.structure import Structure
from shm_service.storage.outbox import InfluxSender
from shm_service.storage.store import Store
from shm_service.text import iso_time


@dataclass(frozen=True)
class Views:
    structures: Mapping[str, Structure]
    store: Store
    archive: Archive
    link: MqttLink
    influx: InfluxSender | None
    config: Config | None = None
    obey: Callable[[Structure, Order], Awaitable[str]] | None = None

    async def run(self, url: str) -> None:
        """Do the work that no request waits for. `url` is where the dashboard listens."""

    def status(self) -> Document:
        influxdb = None
        if self.influx:
            influxdb = {
                "problem": self.influx.problem,
                "waiting": self.store.waiting("influxdb"),
                "refused": self.store.waiting("refused"),
            }
        return {
            "mqtt": {"address": str(self.link.address), "subscribed": bool(self.link.subscribed_s)},
            "influxdb": influxdb,
        }

    def rejected(self, limit: int) -> list[Document]:
        return [
            {
                "received_at": iso_time(one.received_s),
                "topic": one.topic,
                "reason": one.reason,
                "payload": one.head[:500].decode(errors="backslashreplace"),
            }
            for one in self.archive.rejected(limit)
        ]


def summary(structure: Structure) -> Document:
    state, config = structure.state, structure.config
    return {
        "id": config.id,
        "state": "learning" if state.learning else "monitoring",
        "windows": state.windows,
        "window_s": config.window_s,
        "baseline_windows": config.baseline_windows,
        "learnt_windows": len(structure.recorder.monitor.baseline),
        "open_alarms": len(state.book.open),
        "last_data_at": iso_time(structure.last_received_s) if structure.last_received_s else None,
    }


def detail(structure: Structure) -> Document:
    """Call it on the feeder's thread."""
    state, damage, compared = structure.state, None, structure.recorder.monitor.commissioning
    if state.assessment and state.assessed_s is not None:
        damage = assessment_document(state.assessment) | {"end": iso_time(state.assessed_s)}
    return summary(structure) | {
        "channels": list(structure.windower.channels),
        "window_filled_ratio": structure.windower.filled_ratio,
        "cannot_locate": structure.recorder.monitor.cannot_locate,
        "damage": damage,
        "commissioning": asdict(compared) if compared else None,
        "model": _model(structure.model) if structure.model else None,
    }


def spectrum(structure: Structure) -> Document:
    """Call it on the feeder's thread."""
    live, welch = structure.spectrum, structure.spectrum.welch
    if not welch or not welch.segments or live.end_s is None:
        return {"start": None, "end": None, "segments": 0, "frequency_hz": [], "psd": {}}
    power = np.einsum("fcc->cf", welch.snapshot().matrix).real
    return {
        "start": iso_time(live.end_s - (welch.segments + 1) * welch.hop / welch.fs_hz),
        "end": iso_time(live.end_s),
        "segments": welch.segments,
        "frequency_hz": welch.frequencies_hz.tolist(),
        "psd": {
            name: values.tolist() if np.isfinite(values).all() else None
            for name, values in zip(live.channels, power, strict=True)
        },
    }


@cache
def _model(model: Model) -> Document:
    """A frame is drawn by its `elements`, and any other kind by its `lines_m`."""
    sketch = model.sketch()
    axes = 3 if sketch.view[:, 2].any() else 2
    elements = model.elements if isinstance(model, Frame) else []
    placed = not isinstance(model, Frame) or model.loads_are_placed
    buckling = dict(enumerate(model.buckling_loads if placed else []))
    return {
        "kind": model.definition.model_dump(include={"kind"})["kind"],
        "view": sketch.view[:, :axes].tolist(),
        "elements": [
            {
                "member": e.member,
                "element": e.number,
                "from_m": e.start_m.tolist(),
                "to_m": e.end_m.tolist(),
            }
            for e in elements
        ],
        "lines_m": [] if elements else sketch.lines_m[:, [0, -1], :axes].tolist(),
        "supports_m": np.vstack([sketch.supports_m, sketch.springs_m])[:, :axes].tolist(),
        "sensors": [
            {"id": name, "at_m": place[:axes]}
            for name, place in zip(model.sensor_ids, sketch.sensors_m.tolist(), strict=True)
        ],
        "loads": [
            {
                "id": load.id,
                "unit": load.unit,
                "limits": load.limits,
                "buckling": [
                    v if math.isfinite(v) else None for v in buckling.get(index, (math.inf,) * 2)
                ],
            }
            for index, load in enumerate(model.unknown_loads)
        ],
    }
