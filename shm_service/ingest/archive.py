"""The raw archive: every accepted message, in order of arrival.

It is also the queue between the broker and the analysis, so a slow analysis never makes the
broker drop messages, and a restart finds the open windows' data again.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shm_service.formats import payloads
from shm_service.signals.packet import Packet, Reading
from shm_service.storage.database import open_database

VERSION = 1
_SCHEMA = """
CREATE TABLE messages (
    id INTEGER PRIMARY KEY AUTOINCREMENT, structure TEXT NOT NULL, device TEXT NOT NULL,
    kind TEXT NOT NULL, received_s REAL NOT NULL, end_s REAL NOT NULL, body BLOB NOT NULL);
CREATE INDEX messages_by_time ON messages (structure, end_s);
CREATE TABLE rejected (
    id INTEGER PRIMARY KEY, received_s REAL NOT NULL, topic TEXT NOT NULL, reason TEXT NOT NULL,
    head BLOB NOT NULL)
"""
_SELECT = "SELECT id, structure, device, kind, received_s, body FROM messages"
_REJECTED_KEPT, _HEAD_BYTES = 1000, 16_384
_BATCH_BYTES = 2**20


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    structure: str
    device: str
    received_s: float
    content: Packet | Reading


@dataclass(frozen=True, slots=True, kw_only=True)
class Rejected:
    received_s: float
    topic: str
    reason: str
    head: bytes  # the payload, or as much of it as is kept


class Archive:
    def __init__(self, path: Path) -> None:
        self._db = open_database(path, _SCHEMA, VERSION)
        self._lock = threading.Lock()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def append(self, entries: Sequence[Entry], rejected: Sequence[Rejected]) -> None:
        """Return once all of it is on disk."""
        rows = [(e.structure, e.device, e.received_s, *_encoded(e.content)) for e in entries]
        with self._lock, self._db:
            self._db.executemany(
                "INSERT INTO messages (structure, device, received_s, kind, end_s, body) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                rows,
            )
            if rejected:
                self._db.executemany(
                    "INSERT INTO rejected VALUES (NULL, ?, ?, ?, ?)",
                    [(r.received_s, r.topic, r.reason, r.head[:_HEAD_BYTES]) for r in rejected],
                )
                self._db.execute(
                    "DELETE FROM rejected WHERE id <= (SELECT max(id) FROM rejected) - ?",
                    [_REJECTED_KEPT],
                )

    def last_id(self) -> int:
        return int(self._query("SELECT coalesce(max(id), 0) FROM messages")[0][0])

    def after(self, last_id: int) -> tuple[list[Entry], int]:
        """Return the next batch of entries, and the id to go on from."""
        rows, size = [], 0
        with self._lock:
            cursor = self._db.execute(f"{_SELECT} WHERE id > ? ORDER BY id LIMIT 500", [last_id])
            for row in cursor:
                rows.append(row)
                if (size := size + len(row[-1])) > _BATCH_BYTES:
                    break
            cursor.close()
        return [_entry(row) for row in rows], rows[-1][0] if rows else last_id

    def unfinished(self, structure: str, done_s: float | None, last_id: int) -> Iterator[Entry]:
        """Yield, up to `last_id`, what a structure received for the time after `done_s`."""
        ids = self._query(
            "SELECT id FROM messages WHERE structure = ? AND end_s >= ? AND +id <= ? ORDER BY +id",
            [structure, done_s or 0, last_id],
        )
        for key in ids:
            yield from map(_entry, self._query(f"{_SELECT} WHERE id = ?", key))

    def rejected(self, limit: int) -> list[Rejected]:
        rows = self._query("SELECT * FROM rejected ORDER BY id DESC LIMIT ?", [limit])
        return [Rejected(received_s=r[1], topic=r[2], reason=r[3], head=r[4]) for r in rows[::-1]]

    def used_bytes(self) -> int:
        return int(
            self._query(
                "SELECT (page_count - freelist_count) * page_size "
                "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
            )[0][0]
        )

    def trim(self, received_before_s: float, max_bytes: float, up_to_id: int) -> None:
        """Delete the oldest entries, but none past `up_to_id`."""
        while True:
            cutoff_s = float("inf") if self.used_bytes() > max_bytes else received_before_s
            with self._lock, self._db:
                deleted = self._db.execute(
                    "DELETE FROM messages WHERE received_s < ? AND id IN "
                    "(SELECT id FROM messages WHERE id <= ? ORDER BY id LIMIT 100)",
                    [cutoff_s, up_to_id],
                ).rowcount
            if not deleted:
                break
        if self._query("PRAGMA freelist_count")[0][0] > 10_000:
            with self._lock:
                self._db.executescript("PRAGMA incremental_vacuum(5000)")

    def _query(self, sql: str, values: Sequence[object] = ()) -> list[Any]:
        with self._lock:
            return self._db.execute(sql, values).fetchall()


def _encoded(content: Packet | Reading) -> tuple[str, float, bytes]:
    if isinstance(content, Packet):
        return "accel", content.end_s, payloads.encode_binary(content)
    return "env", content.time_s, payloads.encode_reading(content)


def _entry(row: Sequence[Any]) -> Entry:
    _, structure, device, kind, received_s, body = row
    content = payloads.decode_binary(body) if kind == "accel" else payloads.decode_reading(body)
    return Entry(structure=structure, device=device, received_s=received_s, content=content)
