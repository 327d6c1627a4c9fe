"""A table's time column: which one it is, and the rate, start and gaps that it implies."""

import re
from dataclasses import dataclass

import numpy as np

from shm_service.arrays import Floats, Integers
from shm_service.errors import InputError
from shm_service.formats.columns import Column

_TIME_NAME = re.compile(
    r"t|t_\w+|.*(time|zeit|tempo|tiempo|temps|second|elapsed|millis|date).*", re.I
)
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_DATED_FROM_S = 1e8  # 1973: smaller times count from the start of the recording
_MAX_FILL = 10  # times the samples present


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Clock:
    fs_hz: float
    start_s: float | None
    positions: Integers  # each row's sample number


def is_named_time(column: Column) -> bool:
    return column.is_date or bool(_TIME_NAME.fullmatch(column.name))


def only_rises(column: Column) -> bool:
    """Clocks and counters do; a vibration never does."""
    steps = np.diff(column.values[np.isfinite(column.values)])
    return len(steps) > 1 and bool(np.mean(steps < 0) < 0.01 and np.count_nonzero(steps > 0) > 2)


def is_counter(column: Column) -> bool:
    steps = np.diff(column.values)
    return not is_named_time(column) and np.mean(steps == 1) > 0.9


def read_clock(column: Column, lines: Integers, fs_hz: float | None) -> Clock:
    """Read a time column. A given rate is checked against it, and settles its unit."""
    steps = np.diff(column.values)
    if len(wrong := np.flatnonzero(~(steps >= 0))):
        cause = "is missing" if np.isnan(steps[wrong[0]]) else "goes backwards"
        raise InputError(f"line {lines[wrong[0] + 1]}: the time {cause}; correct or sort the rows")
    if not steps.any():
        raise InputError("the time never changes; remove that column and give --fs")
    gaps = steps > 1.8 * np.median(steps)
    if gaps.mean() > 0.1:  # stamps coarser than the samples
        gaps = steps > 2.5 * np.percentile(steps[steps > 0], 90)
    step = steps[~gaps].mean()
    advance = np.where(gaps, np.rint(steps / step), 1)
    if advance.sum() > _MAX_FILL * len(steps):
        raise InputError(
            f"line {lines[steps.argmax() + 1]}: the time jumps by far more than the recording "
            "lasts; split the file there"
        )
    positions = np.concatenate([[0], np.cumsum(advance)]).astype(int)
    step = np.polyfit(positions, column.values - column.values[0], 1)[0]

    unit_s = _unit_s(column, step, fs_hz)
    rate_hz = float(1 / (step * unit_s))
    if fs_hz and abs(fs_hz / rate_hz - 1) > 0.01:
        raise InputError(
            f"--fs is {fs_hz:g}, but the time column gives {rate_hz:.6g} Hz; leave --fs out, or "
            "remove the column if it is wrong"
        )
    if abs(rate_hz - round(rate_hz)) * positions[-1] < 0.1 * rate_hz:
        rate_hz = float(round(rate_hz))  # the stamps cannot tell it from the whole number
    start_s = float(column.values[0] * unit_s)
    return Clock(
        fs_hz=fs_hz or rate_hz,
        start_s=start_s if start_s > _DATED_FROM_S else None,
        positions=positions,
    )


def _unit_s(column: Column, step: float, fs_hz: float | None) -> float:
    stated = column.unit.lower() or column.name.lower().rpartition("_")[2]
    if column.is_date:
        return 1.0
    if stated in _SECONDS:
        return _SECONDS[stated]
    units: Floats = np.array([1, 1e-3, 1e-6, 1e-9])
    if fs_hz:
        return float(units[np.abs(np.log(units * step * fs_hz)).argmin()])
    is_unix = (column.values[0] * units > 3e8) & (column.values[0] * units < 4e9)
    if is_unix.any() and step * units[is_unix][0] < 1:
        return float(units[is_unix][0])
    if column.unit or not 1e-5 <= step < 0.5:
        raise InputError(
            f"the time advances by {step:.4g} a row, in an unknown unit; give the rate with --fs, "
            "or name the column time_s or time_ms"
        )
    return 1.0
