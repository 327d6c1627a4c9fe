"""What any reader finds in a file, before anything is taken for a clock or an acceleration."""

from dataclasses import dataclass

from shm_service.arrays import Floats, Integers


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Column:
    name: str  # empty if the file gives none
    unit: str
    values: Floats  # NaN for an empty cell; Unix seconds for dates
    is_date: bool


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class NumberTable:
    columns: list[Column]
    lines: Integers  # each row's line in the file
    notes: list[str]  # what was left out
    fs_hz: float | None = None  # if the file states it
    start_s: float | None = None  # Unix time, if the file states it
