"""Opening a versioned SQLite file."""

import sqlite3
from pathlib import Path

from shm_service.errors import InputError, ServiceError


def open_database(path: Path, schema: str, version: int) -> sqlite3.Connection:
    """Open or create a file whose commits survive a power cut. Use it from one thread at a time."""
    try:
        connection = sqlite3.connect(path, timeout=30, check_same_thread=False)
        found = connection.execute("PRAGMA user_version").fetchone()[0]
        if found > version:
            connection.close()
            raise InputError(
                f"{path}: format {found} is newer than this program's {version}, and is left "
                "untouched; upgrade shm-service"
            )
        if found == 0:
            connection.executescript(
                f"PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; "
                f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT"
            )
        connection.execute("PRAGMA synchronous = FULL")
    except sqlite3.Error as error:
        raise ServiceError(f"{path}: cannot be opened: {error}") from None
    return connection


def lock_folder(folder: Path) -> sqlite3.Connection:
    """Claim a data folder until the result is closed, or this process ends in any way."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=1)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except OSError as error:
        raise InputError(f"data_dir = '{folder}' cannot be made: {error.strerror}") from None
    except sqlite3.Error as error:
        cause = "another service is using it" if "locked" in str(error) else str(error)
        raise ServiceError(f"data_dir = '{folder}': {cause}") from None
    return lock
