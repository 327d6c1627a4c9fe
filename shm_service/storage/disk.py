"""Riding out a disk that takes no more."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")
_PASSING = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN)


class Disk:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._stuck: dict[object, str] = {}

    @property
    def problem(self) -> str | None:
        for cause in list(self._stuck.values()):
            return f"data_dir cannot be written to ({cause}); is the disk full?"
        return None

    async def write(
        self, function: Callable[..., T], *args: object, thread: Executor | None = None
    ) -> T:
        """Run a transaction on a thread, again and again until the disk takes it."""
        key = object()
        try:
            while True:
                try:
                    return await asyncio.get_running_loop().run_in_executor(thread, function, *args)
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode & 0xFF not in _PASSING:
                        raise
                    if not self._stuck:
                        log.error(
                            "Cannot write to %s (%s); is the disk full? What is not stored is not "
                            "acknowledged, so the broker keeps it until there is room",
                            *(self._folder, error),
                        )
                    self._stuck[key] = str(error)
                await asyncio.sleep(1)
        finally:
            if self._stuck.pop(key, None) and not self._stuck:
                log.info("No write to %s is waiting any more", self._folder)
