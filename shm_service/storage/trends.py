"""The windows' numbers by column, so that a year reads in a moment.

The file is only a cache of the store. Each page of it is checked against the store when it is
read, and made again if the windows have changed.
"""

import contextlib
import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from shm_service.arrays import Floats
from shm_service.errors import InputError, ServiceError
from shm_service.formats.documents import Document
from shm_service.storage import history
from shm_service.storage.database import open_database
from shm_service.storage.history import Period
from shm_service.storage.store import Store
from shm_service.text import unix_time

VERSION = 1
_SCHEMA = """
CREATE TABLE pages (
    structure TEXT NOT NULL, start_s REAL NOT NULL, mark TEXT NOT NULL, keys TEXT NOT NULL,
    numbers BLOB NOT NULL, PRIMARY KEY (structure, start_s))
"""
_PAGE = 576  # windows
_MODE = ("frequency_hz", "frequency_sd_hz", "compensated_hz", "damping_ratio", "damping_sd")

Key = tuple[str, str, str]  # the kind of thing, its name, and the quantity
Columns = dict[Key, Floats]
TIME: Key = ("window", "", "end_s")


class Trends:
    def __init__(self, store: Store, folder: Path) -> None:
        self._store, self._lock = store, threading.Lock()
        try:
            self._db = open_database(folder / "trends.sqlite", _SCHEMA, VERSION)
        except (InputError, ServiceError):
            self._db = sqlite3.connect(":memory:", check_same_thread=False)
            self._db.execute(_SCHEMA)
        self._db.execute("PRAGMA synchronous = NORMAL")

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def read(self, structure: str, window_s: float, period: Period) -> Columns:
        """Return one value a window in each column, with NaN where the window has none."""
        starts = self._starts(structure, window_s, period)
        pages = [self._page(structure, page) for page, _ in starts]
        sizes = [len(page[TIME]) for page in pages]
        columns: Columns = {TIME: np.empty(sum(sizes))}
        for page, stop, size in zip(pages, np.cumsum(sizes), sizes, strict=True):
            for key, values in page.items():
                if key not in columns:
                    columns[key] = np.full(sum(sizes), np.nan)
                columns[key][stop - size : stop] = values
        inside = slice(*np.searchsorted(columns[TIME], period, "right"))
        return {key: values[inside] for key, values in columns.items()}

    def fill(self, structure: str, window_s: float) -> Iterator[None]:
        """Make the finished pages ahead of need, one at each step."""
        with self._lock:
            sql = "SELECT start_s FROM pages WHERE structure = ?"
            known = {start_s for (start_s,) in self._db.execute(sql, [structure])}
        for page, is_finished in self._starts(structure, window_s, Period()):
            if is_finished and not {page.start_s, page.end_s} <= known:
                self._page(structure, page)
                yield

    def _starts(
        self, structure: str, window_s: float, period: Period
    ) -> Iterator[tuple[Period, bool]]:
        """Yield each page that has windows, and whether later ones follow it."""
        span_s, after_s = _PAGE * window_s, period.start_s
        while after_s < period.end_s and (
            ahead := history.extent(self._store, structure, Period(after_s))
        ):
            number = -(-ahead[0] // span_s)
            after_s = max(number * span_s, ahead[0])
            yield Period((number - 1) * span_s, after_s), ahead[1] > after_s

    def _page(self, structure: str, page: Period) -> Columns:
        ((count, last),) = self._store.query(
            "SELECT count(*), (SELECT body FROM windows WHERE structure = ?1 AND end_s <= ?3 "
            "ORDER BY end_s DESC LIMIT 1) "
            "FROM windows WHERE structure = ?1 AND end_s > ?2 AND end_s <= ?3",
            [structure, *page],
        )
        mark = f"{page.end_s} {count} {zlib.crc32((last or '').encode())}"
        with self._lock:  # also while it is made, so that two readers do not both make it
            return self._kept(structure, page, mark) or self._made(structure, page, mark)

    def _kept(self, structure: str, page: Period, mark: str) -> Columns | None:
        kept = self._db.execute(
            "SELECT keys, numbers FROM pages WHERE structure = ? AND start_s = ? AND mark = ?",
            [structure, page.start_s, mark],
        ).fetchone()
        if not kept:
            return None
        keys = [tuple(key) for key in json.loads(kept[0])]
        return dict(zip(keys, np.frombuffer(kept[1]).reshape(len(keys), -1), strict=True))

    def _made(self, structure: str, page: Period, mark: str) -> Columns:
        rows = [numbers(window) for window in history.windows(self._store, structure, page)]
        keys = list(dict.fromkeys([TIME, *(key for row in rows for key in row)]))
        table = np.array([[row.get(key) for row in rows] for key in keys], float)
        with contextlib.suppress(sqlite3.Error), self._db:  # a full disk only makes it slow
            self._db.execute(
                "REPLACE INTO pages VALUES (?, ?, ?, ?, ?)",
                [structure, page.start_s, mark, json.dumps(keys), table.tobytes()],
            )
        return dict(zip(keys, table, strict=True))


def numbers(window: Document) -> dict[Key, float | None]:
    """Return what can be followed over time. Windows of format 1 have fewer fields."""
    row: dict[Key, float | None] = {TIME: unix_time(window["end"])}
    charted = row["chart", "", "value"] = (window.get("chart") or {}).get("value")
    for mode in window["modes"]:
        if mode["name"]:
            row |= {("mode", mode["name"], key): mode.get(key) for key in _MODE}
            if window["loads"] and charted is None:  # a changing load may have passed for weather
                row["mode", mode["name"], "compensated_hz"] = None
    for load in window["loads"]:
        row |= {("load", load["id"], key): load[key] for key in ("value", "low", "high")}
    for name, health in window["channels"].items():
        row |= {("channel", name, key): health[key] for key in ("rms", "missing_ratio")}
        row["channel", name, "fault_ratio"] = float(bool(health.get("fault")))
    row |= {("environment", name, "value"): value for name, value in window["environment"].items()}
    return row
