"""What the lines above a table say: its columns' names and units, its rate and its start."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from shm_service.formats.cells import COMMENT, is_number, is_value, split, without_margin
from shm_service.formats.columns import Column
from shm_service.formats.dates import Calendar, date_order, stamp_kind
from shm_service.formats.units import is_unit, to_m_s2, unit_in_name

_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]")
_NO_UNIT = re.compile(
    r"[\[(].*[\])]|-+|units?:?|ts|rn|utc|iso.*|[ymdhs]+([-/.: ][ymdhs0f]+)+", re.I
)
_PROCESSING = re.compile(r"smp|avg|:?-{3,}:?|={3,}", re.I)  # Campbell's fourth row, or a rule
_PROSE = {"by", "from", "of", "with", "the", "on", "and", "test", "recorded", "exported"}
_NAMES_TIME = re.compile(r"\W*(t\b|time|date|zeit)", re.I)
_GAP = r"[\s\"]*(?:[\[(]([^\])]*)[\])])?[\s\":=,;]*"
_VALUE = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s\",;]*([a-zµμ/]*)"
_RATE = re.compile(
    r"(?<![a-z])(?:sampl(?:e|ing)[ _-]?(?:rate|freq[a-z]*\.?)|(?:update|data|scan)[ _]rate|fs|odr"
    rf"|abtast(?:rate|frequenz)|^\W*rate)(?:_(k?hz))?{_GAP}{_VALUE}",
    re.I,
)
_STEP = re.compile(
    r"(?<![a-z])(?:sampl(?:e|ing)[ _-]?(?:interval|period)|time[ _]?step|delta[ _]?t|dt)"
    rf"(?:_(m?s))?{_GAP}{_VALUE}",
    re.I,
)
_RATE_HZ = {"": 1.0, "hz": 1.0, "sps": 1.0, "s/s": 1.0, "samples/s": 1.0, "khz": 1e3, "ks/s": 1e3}
_STEP_S = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}

Heading = tuple[str, str]  # name and unit


def read_headings(
    lines: Sequence[str], delimiter: str, live: Sequence[int], width: int, *, is_numbered: bool
) -> dict[int, Heading]:
    """Return each column's name and unit, from the rows just above the data."""
    for some in ([line for line in lines[-5:] if not COMMENT.match(line)], lines):
        rows = [cells for line in some if (cells := _cells(line, delimiter, width))]
        headings = _headings(rows, live, width, is_numbered=is_numbered)
        if any(name for name, _ in headings.values()) and not _is_setting_above(some, lines):
            break
    return headings


def _is_setting_above(plain: Sequence[str], lines: Sequence[str]) -> bool:
    """Whether the last comment, and not the plain line above it, names the time."""
    return bool(_NAMES_TIME.match(lines[-1])) and not _NAMES_TIME.match(plain[-1])


def _headings(
    rows: list[list[str]], live: Sequence[int], width: int, *, is_numbered: bool
) -> dict[int, Heading]:
    units: list[str] = []
    while rows:
        cells = without_margin(rows.pop(), width)
        if not (given := [cell for cell in cells if cell]):
            continue
        if len(cells) > width > 1 and _NAMES_TIME.match(cells[0]) and not any(map(is_value, cells)):
            cells = cells[:width]  # the last columns are named, but were not written
        if is_numbered and len(cells) == width - 1 and len(given) == len(cells) > 1:
            cells = ["", *cells]  # R leaves out the heading of its row numbers
        if all(_PROCESSING.fullmatch(cell) for cell in given):
            continue
        if not units and _is_unit_row(given) and (rows or not all(map(str.isalpha, given))):
            units = [cell.strip("[]()-") for cell in cells]
        elif len(cells) > live[-1] and not any(cells[width:]) and not _is_prose(given, live):
            return _named(cells, units, rows[-1] if rows else [])
    return {index: ("", unit) for index, unit in enumerate(units)}


def _cells(line: str, delimiter: str, width: int) -> list[str]:
    line = COMMENT.sub("", line, 1) if COMMENT.match(line) else line
    if re.fullmatch(r'"?sep=.?"?\W*', line, re.I):
        return []
    cells = split(line, delimiter)
    if delimiter == " " or len(cells) == 1 < width:
        # Names may hold spaces, and a heading typed by hand may have another separator.
        glued = re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?", line)
        others = [split(line, other) for other in "\t;,"]
        for other in (*others, re.split(r"\s{2,}", line.strip()), cells, glued):
            if len(other) == width and all(other):
                return other
    return cells


def _is_unit_row(cells: list[str]) -> bool:
    share = sum(bool(is_unit(cell) or _NO_UNIT.fullmatch(cell)) for cell in cells) / len(cells)
    has_acceleration = any(to_m_s2(cell) for cell in cells)
    return share == 1 or (share >= 0.5 and has_acceleration)


def _is_prose(cells: list[str], live: Sequence[int]) -> bool:
    """A setting such as `Rate: 50 Hz` can have as many cells as the table."""
    is_setting = (
        cells[0].endswith((":", "=")) or "=" in cells or bool(stated_rate([" ".join(cells)]))
    )
    is_sentence = len(cells) > 1 and any(cell.lower() in _PROSE for cell in cells)
    is_sentence &= not any(
        _NAMES_TIME.match(c) or name_and_unit(c)[1] or unit_in_name(c) for c in cells
    )
    return is_setting or is_sentence or (len(live) == 1 and bool(re.search(r"[:=]\s", cells[0])))


def name_and_unit(heading: str) -> Heading:
    """Split `a1 [g]`, but not `a(1)`."""
    match = _NAME_AND_UNIT.fullmatch(heading) if len(heading) < 300 else None
    return (match[1], match[2]) if match and not is_number(match[2]) else (heading, "")


def headed(column: Column) -> Column:
    """Return a column to be judged: its unit out of its name, and nothing infinite in it."""
    name, unit = (column.name, column.unit) if column.unit else name_and_unit(column.name)
    values = np.asarray(column.values, float)
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    return replace(column, name=name, unit=unit.strip("-") or unit_in_name(name), values=values)


def _named(cells: list[str], units: list[str], above: list[str]) -> dict[int, Heading]:
    headings, group = {}, ""
    for index, cell in enumerate(cells):
        name, unit = name_and_unit(cell)
        group = "".join(above[index : index + 1]) or group
        if name and group and cells.count(cell) > 1 and len(above) > 1:
            name = f"{group} {name}"
        headings[index] = name.removeprefix("'"), unit or "".join(units[index : index + 1])
    names = [name for name, _ in headings.values()]
    for index, (name, unit) in headings.items():
        if names.count(name) > 1 and unit and not is_unit(unit):  # acc (left), acc (right)
            headings[index] = f"{name} ({unit})", ""
    return headings


def stray_unit(lines: Sequence[str]) -> str:
    """Return a unit of acceleration that stands in brackets just above the data, if any."""
    units = re.findall(r"[\[(]([^\[\]()]{1,12})[\])]", "\n".join(lines[-3:]))
    return next((unit for unit in units if to_m_s2(unit) not in (None, 1)), "")


def stated_rate(lines: Sequence[str]) -> float | None:
    for line in lines:
        for pattern, factors in ((_RATE, _RATE_HZ), (_STEP, _STEP_S)):
            if match := pattern.search(line[:300]):
                factor = factors.get((match[1] or match[2] or match[4]).lower())
                if factor and 1e-9 < (value := factor * float(match[3].replace(",", "."))) < 1e9:
                    return value if pattern is _RATE else 1 / value
    return None


def stated_unit(lines: Sequence[str]) -> str:
    """Return the unit of a line such as `Units: g`."""
    for line in lines:
        match = re.search(
            r"\b(?:units?|einheit|acceleration in)\b[\s\":=,;]+([^\s\",;]+)", line, re.I
        )
        if match and to_m_s2(match[1]):
            return match[1]
    return ""


def stated_start(lines: Sequence[str], calendar: Calendar) -> float | None:
    for line in lines:
        match = re.match(
            r"\W*(?:start(?:ed)?(?:[ _]?(?:time|date))?|t0)[\s\":=,;]+(.*)", line, re.I
        )
        cell = match[1].strip(' \t\r,;"') if match else ""
        order, doubt = date_order([cell])
        if stamp_kind(cell) == "stamp" and not doubt:
            with suppress(ValueError):
                return Calendar(order, calendar.zone).seconds(cell)
    return None
