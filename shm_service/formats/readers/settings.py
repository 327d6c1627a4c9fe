"""What the attributes and small variables beside an array say about it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from shm_service.text import unix_time

Settings = Mapping[str, Any]

_RATE = re.compile(
    r"(fs|sr|sf|sps|sfreq|rate|odr|(s|samp|sample|sampling)(rate|freq|frequency)|fsamp(le|ling)?"
    r"|freq(uency)?samp(le|ling)?|samplespersec(ond)?|abtastrate)(?P<unit>k?hz|)"
)
_STEP = re.compile(
    r"(dt|ts|deltat|delta|timestep|wfincrement|(sample|sampling)(interval|period|time))"
    r"(?P<unit>s|sec|ms|us|)"
)
_START = re.compile(r"(t0|tstart|start|start(date)?(time)?|wfstarttime|timestamp)(s|utc|unix)?")
_NAMES = re.compile(
    r"(ch|chan|channel|col|column|sensor)?(names?|labels?)|channels|columns|sensors"
)
_UNITS = re.compile(r"(acc[a-z]*|ch|channel|data|y)?units?(string)?")
_FACTORS = {"khz": 1e3, "ms": 1e-3, "us": 1e-6}
_UNIX_S = (3e8, 4e9)  # 1979 to 2096
_DATENUM_OF_1970 = 719_529  # MATLAB counts days from the year 0


def stated_rates_hz(levels: Sequence[Settings]) -> list[float]:
    """Return the different rates stated at the nearest level that states any."""
    for settings in levels:
        rates: list[float] = []
        for pattern, power in ((_RATE, 1), (_STEP, -1)):
            for match, value in _matching(settings, pattern):
                for number in _numbers(value):
                    rate = float(f"{(number * _FACTORS.get(match['unit'], 1)) ** power:.12g}")
                    if all(abs(rate / other - 1) > 1e-3 for other in rates):
                        rates.append(rate)
        if rates:
            return rates
    return []


def stated_start_s(levels: Sequence[Settings]) -> float | None:
    for settings in levels:
        for _, value in _matching(settings, _START):
            if value.size == 1 and (start_s := _unix_s(value.ravel())):
                return start_s
    return None


def stated_names(levels: Sequence[Settings], count: int) -> list[str] | None:
    found = (
        names
        for settings in levels
        for _, value in _matching(settings, _NAMES)
        if len(names := _words(value, count)) == count
    )
    return next(found, None)


def stated_units(levels: Sequence[Settings], count: int) -> list[str]:
    for settings in levels:
        for _, value in _matching(settings, _UNITS):
            if len(units := _words(value, count)) in (1, count):
                return units * (count // len(units))
    return [""] * count


def from_datenum(values: Any) -> Any:
    """Return Unix seconds for MATLAB's day numbers, or None if these are none."""
    is_datenum = 7.2e5 < values[0] < 7.7e5 and 0 <= values[-1] - values[0] < 1e-4 * len(values)
    return (values - _DATENUM_OF_1970) * 86_400 if is_datenum else None


def _matching(settings: Settings, pattern: re.Pattern[str]) -> Iterator[tuple[re.Match[str], Any]]:
    for key, value in settings.items():
        if match := pattern.fullmatch(re.sub(r"[^a-z0-9]", "", key.lower())):
            yield match, np.asarray(value)


def _words(value: Any, count: int = 1) -> list[str]:
    words = [
        (item.decode(errors="replace") if isinstance(item, bytes) else item).strip()
        for item in value.ravel().tolist()
        if isinstance(item, str | bytes)
    ]
    return [word.strip() for word in words[0].split(",")] if len(words) == 1 < count else words


def _numbers(value: Any) -> list[float]:
    if value.dtype.kind in "fiu":
        # By way of text, a float32 0.01 stays 0.01.
        numbers = [float(str(number)) for number in np.unique(value)]
    else:
        found = (re.fullmatch(r"(\d+\.?\d*(e-?\d+)?) *(hz|s)?", w.lower()) for w in _words(value))
        numbers = [float(match[1]) for match in found if match]
    return [number for number in numbers if 0 < number < np.inf]


def _unix_s(value: Any) -> float | None:
    times_s = []
    if value.dtype.kind == "M":
        times_s = [(value[0] - np.datetime64(0, "s")) / np.timedelta64(1, "s")]
    elif value.dtype.kind in "fiu":
        times_s = [float(value[0]) / per_s for per_s in (1, 1e3, 1e6, 1e9)]
        if (days := from_datenum(value.astype(float))) is not None:
            times_s = [days[0]]
    elif words := _words(value):
        with suppress(ValueError):
            times_s = [unix_time(words[0])]
        with suppress(ValueError):
            times_s = times_s or [float(words[0])]
    return next((float(time_s) for time_s in times_s if _UNIX_S[0] < time_s < _UNIX_S[1]), None)
