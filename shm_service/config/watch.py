"""A structure's `watch` table: a folder that a logger drops files into."""

from typing import Literal

from pydantic import Field

from shm_service.config.paths import FilePath
from shm_service.toml_file import Name, Positive, Table

SETTLE_S = 10.0


class WatchConfig(Table):
    """Apart from `folder`, each key is the flag of `shm history` with that name."""

    folder: FilePath
    pattern: str = "*"
    settle_s: float = Field(default=SETTLE_S, ge=0.1, le=86_400)
    temperatures: FilePath | None = None
    fs_hz: Positive | None = None
    channels: list[Name] | None = None
    rename: list[Name] | None = None
    start: Literal["modified"] | None = None
    unit: str | None = None
    scale: float | None = None
    time_column: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    member: str | None = None
