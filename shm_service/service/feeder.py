"""From the archive to closed windows."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

from shm_service.config.sensors import calibrated
from shm_service.diagnosis.vibration import Report
from shm_service.ingest.archive import Archive, Entry
from shm_service.service.metrics import Metrics
from shm_service.service.structure import Structure
from shm_service.signals.align import Window
from shm_service.signals.packet import Packet
from shm_service.text import iso_time

T = TypeVar("T")
_Closed = list[tuple[Structure, Window | Report]]
_TICK_S = 0.5


class Feeder:
    def __init__(
        self, archive: Archive, structures: Mapping[str, Structure], metrics: Metrics
    ) -> None:
        self._archive, self._structures, self._metrics = archive, structures, metrics
        self._thread = ThreadPoolExecutor(1, "feeder")
        self._recover_up_to = archive.last_id()
        self.last_id = 0  # the archive has been read up to here

    def close(self) -> None:
        self._thread.shutdown()

    async def call(self, function: Callable[..., T], *args: object) -> T:
        """Run a function on the thread that owns the windowers and the spectra."""
        return await asyncio.wrap_future(self._thread.submit(function, *args))

    async def run(
        self,
        archived: asyncio.Event,
        submit: Callable[[Structure, Window | Report], Awaitable[None]],
    ) -> None:
        async def feed(entries: Iterable[Entry], *, recovering: bool = False) -> None:
            for structure, window in await self.call(self._feed, entries, recovering):
                await submit(structure, window)

        for name, structure in self._structures.items():
            left = self._archive.unfinished(name, structure.replay_from_s, self._recover_up_to)
            while entries := await self.call(_next_batch, left):
                await feed(entries, recovering=True)
        self.last_id, ticked_s = self._recover_up_to, 0.0
        while True:
            archived.clear()
            entries, last_id = await self.call(self._archive.after, self.last_id)
            await feed(entries)
            self.last_id = last_id
            if entries:
                continue
            if time.monotonic() - ticked_s >= _TICK_S:
                ticked_s = time.monotonic()
                for structure, window in await self.call(self._tick):
                    await submit(structure, window)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await archived.wait()

    def _feed(self, entries: Iterable[Entry], recovering: bool) -> _Closed:
        closed: _Closed = []
        for entry in entries:
            structure = self._structures[entry.structure]
            windower, content = structure.windower, entry.content
            if isinstance(content, Packet):
                content = calibrated(content, structure.config.sensors)
                fate = windower.add(content, entry.received_s)
                if structure.watch and fate in ("accepted", "late"):
                    ignored = structure.state.sensor_rule.restless
                    reports = structure.watch.add(content, entry.received_s, ignored)
                    closed += [(structure, report) for report in reports]
                if fate == "accepted":
                    structure.note_use(content, None)
                    structure.spectrum.add(content, windower.channels, entry.received_s)
                    closed += [(structure, window) for window in structure.closed(entry.received_s)]
                elif fate != "duplicate" and not recovering:
                    self._explain(structure, content, fate)
            else:
                fate = windower.add_reading(content)
            if fate != "accepted" and not recovering:
                self._metrics.unused.labels(entry.structure, fate).inc()
        return closed

    def _tick(self) -> _Closed:
        """Close the windows that only waited for a device that has gone quiet."""
        closed: _Closed = []
        for structure in self._structures.values():
            reports = structure.watch.unsaved(time.time()) if structure.watch else []
            closed += [(structure, report) for report in reports]
            closed += [(structure, window) for window in structure.closed(time.time())]
        return closed

    def _explain(self, structure: Structure, packet: Packet, fate: str) -> None:
        name = structure.config.id
        dated = f"it is dated {iso_time(packet.start_s)}"
        why = {
            "late": f"{dated}, and that window has closed",
            "future": f"{dated}, far ahead of the clock",
        }.get(
            fate,
            f"it has the channels {', '.join(packet.channels[:12])}, and the structure has "
            + ", ".join(structure.windower.channels[:12]),
        )
        structure.note_use(packet, why)
        self._metrics.warn(f"{fate} {name}", f"{name}: data is archived but not analysed: {why}")


def _next_batch(entries: Iterator[Entry]) -> list[Entry]:
    return list(islice(entries, 100))
