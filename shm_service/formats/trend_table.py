"""A table of tracked frequencies, a row a time, with the weather beside them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shm_service.arrays import Floats
from shm_service.diagnosis.conditions import TEMPERATURE, is_thermometer
from shm_service.errors import InputError
from shm_service.formats.columns import Column, NumberTable
from shm_service.formats.table import read_table

MAX_ROWS, MAX_FREQUENCIES = 500_000, 50
_TIME = re.compile(r"t|(date|time|zeit|datum|unix|epoch|hour|day|row|index|window).*", re.I)
_FREQUENCY = re.compile(
    r"(f|fn|m|mode|freq[a-z]*)[ _.-]*(\d+[a-z]?)?([ _]*hz)?|.*(freq|_hz).*", re.I
)
_RESULT = re.compile(r".*(damp|zeta|_sd|std|sigma|mac).*|(xi|d|z)[ _]?\d+", re.I)
_SECONDS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "hour": 3600, "d": 86_400, "day": 86_400}
_HOUR_S = 3600.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class TrendTable:
    times_s: Floats
    is_dated: bool
    frequencies_hz: dict[str, Floats]  # NaN where a mode was not found
    environment: dict[str, Floats]
    notes: list[str]


def read_trend(path: Path) -> TrendTable:
    table = read_table(path)
    try:
        return _interpret(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _interpret(table: NumberTable) -> TrendTable:
    if len(table.lines) > MAX_ROWS:
        raise InputError(f"it has {len(table.lines):,} rows, and the limit is {MAX_ROWS:,}")
    columns, notes = list(table.columns), list(table.notes)
    clocks = [c for c in columns[:1] if _TIME.fullmatch(c.name) or _is_counting(c)]
    clocks += [c for c in columns[1:] if c.is_date or (c.name != "T" and _TIME.fullmatch(c.name))]
    clock = next((c for c in columns if c.is_date), clocks[0] if clocks else None)
    times_s, is_dated = _times_s(clock, table, notes)
    columns = [c for c in columns if c is not clock and c not in clocks]

    named = [c for c in columns if _FREQUENCY.fullmatch(c.name) or c.unit.lower() == "hz"]
    frequencies_hz: dict[str, Floats] = {}
    environment: dict[str, Floats] = {}
    for column in columns:
        is_warmth = is_thermometer(column.name) or column.unit.lower().endswith(("°c", "°f"))
        if _RESULT.fullmatch(column.name):
            notes.append(
                f"column {column.name!r} is left out, as it is no frequency and no weather"
            )
        elif column in named or not (named or is_warmth or _swings(column.values)):
            name = column.name or f"f{len(frequencies_hz) + 1}"
            if name in frequencies_hz:
                raise InputError(f"two columns are named {name!r}; rename one")
            frequencies_hz[name] = np.where(column.values > 0, column.values, np.nan)
        elif is_warmth or (not column.name and column is columns[-1]):
            name = f"temperature {column.name}" if TEMPERATURE in environment else TEMPERATURE
            environment[name] = _celsius(column)
        else:
            environment[column.name or f"column {table.columns.index(column) + 1}"] = column.values
    if not frequencies_hz:
        raise InputError("no column holds frequencies; head them f1, f2, ... after the time")
    if len(frequencies_hz) > MAX_FREQUENCIES:
        raise InputError(
            f"it has {len(frequencies_hz)} frequencies; the limit is {MAX_FREQUENCIES}"
        )
    return TrendTable(
        times_s=times_s,
        is_dated=is_dated,
        frequencies_hz=frequencies_hz,
        environment=environment,
        notes=notes,
    )


def _times_s(clock: Column | None, table: NumberTable, notes: list[str]) -> tuple[Floats, bool]:
    hourly = _HOUR_S * np.arange(1, len(table.lines) + 1)
    if clock is None or np.isfinite(clock.values).sum() < 2:
        notes.append("there is no time, so the rows are taken to be an hour apart")
        return hourly, False
    known = np.isfinite(clock.values)
    values = np.interp(hourly, hourly[known], clock.values[known])
    size = float(np.median(values))
    unit_s = _SECONDS.get(
        (clock.unit or clock.name.rpartition("_")[2]).lower().removesuffix("s") or "s"
    )
    is_dated = clock.is_date or size > 1e8
    if is_dated and not clock.is_date:
        unit_s = 1000.0 ** -np.floor(np.log10(size / 1e7) / 3)  # Unix time in s, ms, µs or ns
    times_s = values * (1.0 if clock.is_date else unit_s or 1.0)
    # The end of summer time repeats an hour.
    slack_s = _HOUR_S if is_dated else 0.0
    if len(wrong := np.flatnonzero(np.maximum.accumulate(times_s) - times_s > slack_s)):
        raise InputError(
            f"line {table.lines[wrong[0]]}: the time goes backwards; sort the rows, oldest first"
        )
    if not (is_dated or unit_s) or times_s[-1] == times_s[0]:
        notes.append("the time has no unit, so the rows are taken to be an hour apart")
        return hourly, False
    return np.maximum.accumulate(times_s), is_dated


def _is_counting(column: Column) -> bool:
    steps = np.diff(column.values[np.isfinite(column.values)])
    is_frequency = _FREQUENCY.fullmatch(column.name)
    return bool(not is_frequency and len(steps) and np.mean(steps > 0) > 0.95)


def _swings(values: Floats) -> bool:
    """No tracked frequency goes below zero, or varies by a third."""
    known = values[np.isfinite(values) & (values != 0)]
    if not len(known):
        return False
    low, high = np.quantile(known, [0.02, 0.98])
    return bool(low < 0 or high > 1.35 * low)


def _celsius(column: Column) -> Floats:
    if re.search(r"(^|[ _°]|deg)f$|fahrenheit", column.unit or column.name, re.I):
        return (column.values - 32) / 1.8
    return np.where(column.values > 200, column.values - 273.15, column.values)
