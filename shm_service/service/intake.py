"""From the broker into the archive: decode, write, and only then acknowledge."""

import asyncio
import time
from collections.abc import Callable, Mapping

from shm_service.errors import InputError
from shm_service.formats.payloads import decode_packet, decode_reading
from shm_service.ingest.archive import Archive, Entry, Rejected
from shm_service.ingest.mqtt import Message, MqttLink
from shm_service.service.metrics import Metrics
from shm_service.service.structure import Structure
from shm_service.signals.packet import Packet
from shm_service.storage.disk import Disk
from shm_service.text import choose_from

TOPICS = ("shm/+/accel/#", "shm/+/env/#")
_MAX_WINDOW_VALUES = 100_000_000


def topics(names: list[str] | None) -> list[str]:
    """Return what to subscribe to: the named structures' topics, or every structure's."""
    return [topic.replace("+", name) for name in names or "+" for topic in TOPICS]


class Intake:
    def __init__(
        self,
        link: MqttLink,
        archive: Archive,
        structures: Mapping[str, Structure],
        metrics: Metrics,
        disk: Disk,
    ) -> None:
        self._link, self._archive, self._structures = link, archive, structures
        self._metrics, self._disk = metrics, disk
        self.has_room = asyncio.Event()
        self.has_room.set()
        self.is_storing = False
        self._held_up_s = 0.0

    def listening_since_s(self) -> float | None:
        """Since when, on the monotonic clock, whatever was sent has been taken in."""
        if self._link.subscribed_s is None or self._disk.problem or not self.has_room.is_set():
            self._held_up_s = time.monotonic()
            return None
        return max(self._link.subscribed_s, self._held_up_s)

    async def run(self, on_archived: Callable[[], None]) -> None:
        while True:
            await self.has_room.wait()
            messages = await self._link.receive()
            self.is_storing = True
            entries = await self._disk.write(self._store, messages)
            self._link.acknowledge(messages)
            self.is_storing = False
            for entry in entries:
                if isinstance(entry.content, Packet):
                    self._structures[entry.structure].note_arrival(entry.content, entry.received_s)
            on_archived()

    def _store(self, messages: list[Message]) -> list[Entry]:
        entries, rejected = [], []
        for message in messages:
            try:
                entries.append(self._decode(message))
            except InputError as error:
                topic, reason = message.topic[:300], str(error)
                rejected.append(
                    Rejected(
                        received_s=message.received_s,
                        topic=topic,
                        reason=reason,
                        head=message.payload,
                    )
                )
                name = [*topic.split("/"), ""][1]
                key = f"rejected {name if name in self._structures else ''}"
                self._metrics.warn(key, f"A message on {topic!r} is set aside: {reason}")
        self._archive.append(entries, rejected)
        self._metrics.archived.inc(len(entries))
        self._metrics.rejected.inc(len(rejected))
        return entries

    def _decode(self, message: Message) -> Entry:
        _, name, kind, device, *_ = *message.topic.split("/", 3), "", "", ""
        if name not in self._structures:
            remedy = choose_from(name[:100], list(self._structures)[:50])
            raise InputError(f"structure {name[:100]!r} is not configured; {remedy}")
        content = (
            decode_packet(message.payload) if kind == "accel" else decode_reading(message.payload)
        )
        if isinstance(content, Packet):
            structure = self._structures[name]
            width = max(len(structure.declared), len(content.channels))
            if structure.config.window_s * content.fs_hz * width > _MAX_WINDOW_VALUES:
                raise InputError(
                    f"at {content.fs_hz:g} Hz a window would hold over {_MAX_WINDOW_VALUES:,} "
                    "values; lower the rate or window_s"
                )
        return Entry(
            structure=name, device=device[:200], received_s=message.received_s, content=content
        )
