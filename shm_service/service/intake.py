"""From the broker into the archive: decode, write, and only then acknowledge."""

import asyncio
from collections.abc import Mapping

from shm_service.errors import InputError
from shm_service.formats.payloads import decode_packet, decode_reading
from shm_service.ingest.archive import Archive, Entry, Rejected
from shm_service.ingest.mqtt import Message, MqttLink
from shm_service.service.metrics import Metrics
from shm_service.service.structure import Structure
from shm_service.signals.packet import Packet
from shm_service.text import choose_from

TOPICS = ("shm/+/accel/#", "shm/+/env/#")
_MAX_WINDOW_VALUES = 100_000_000


class Intake:
    def __init__(
        self,
        link: MqttLink,
        archive: Archive,
        structures: Mapping[str, Structure],
        metrics: Metrics,
    ) -> None:
        self._link, self._archive, self._structures, self._metrics = (
            link,
            archive,
            structures,
            metrics,
        )
        self.archived = asyncio.Event()
        self.has_room = asyncio.Event()
        self.has_room.set()

    async def run(self) -> None:
        while True:
            await self.has_room.wait()
            messages = await self._link.receive()
            entries = await asyncio.to_thread(self._store, messages)
            self._link.acknowledge(messages)
            for entry in entries:
                if isinstance(entry.content, Packet):
                    self._structures[entry.structure].note_arrival(entry.content, entry.received_s)
            self.archived.set()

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
        return Entry(structure=name, device=device, received_s=message.received_s, content=content)
