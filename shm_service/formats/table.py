"""Text tables of numbers, as loggers, people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from shm_service.arrays import Floats
from shm_service.errors import InputError
from shm_service.formats.columns import Column, NumberTable
from shm_service.text import read_text, unix_time

_LIMIT_BYTES = 2**30
_MAX_PREAMBLE = 200
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|//|%)+ ?")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_OTHER_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"}
_UNIT_CELL = re.compile(
    r"[\[(].*[\])]|-|[mµμun]?s|sec|m?g|gal|[cm]?m/s.{0,3}|m?v|hz|°?c|deg.*|k?n|%|counts?", re.I
)
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]")

_Row = tuple[int, list[str]]  # the line number, and the cells


def read_table(path: Path) -> NumberTable:
    text = read_text(path, _LIMIT_BYTES)
    lines = text.replace("\u2212", "-").replace("\u00a0", " ").split("\n")
    try:
        return _parse(lines)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _parse(lines: list[str]) -> NumberTable:
    filled = [line for line in lines if line.strip(' \t,;|"') and not _COMMENT.match(line)]
    # The middle of the file is data, whatever stands above and below.
    middle = filled[(len(filled) + 1) // 3 : len(filled) - len(filled) // 6]
    sample = middle[:: 1 + len(middle) // 200]
    delimiter = max("\t;|, ", key=lambda candidate: _fit(sample, candidate))
    kinds = _column_kinds([cells for _, cells in _rows(sample, delimiter)])
    live = [index for index, kind in kinds.items() if kind in ("number", "date")]
    if not live:
        raise InputError("no table of numbers was found; save it as CSV, one row a sample")

    first = _first_data_line(lines, delimiter, live)
    preamble = [_COMMENT.sub("", line) if _COMMENT.match(line) else line for line in lines[:first]]
    headings = _headings([cells for _, cells in _rows(preamble, delimiter)], live, max(kinds))
    is_pair = all(re.fullmatch(r"\s*-?\d+,\d+([eE].*)?\s*", line) for line in sample)
    if delimiter == "," and is_pair and not headings.get(1, ("", ""))[0]:
        raise InputError(
            f"{sample[0].strip()!r} could be one number with a decimal comma, or two; "
            "use a decimal point, or name both columns in a first row"
        )

    notes = [
        f"column {index + 1} is left out: "
        + ("it is text" if kind == "text" else "only ISO 8601 dates and times are understood")
        for index, kind in kinds.items()
        if index not in live
    ]
    last = len(lines)
    while not _is_data(next(_rows(lines[last - 1 : last], delimiter), (0, []))[1], live):
        last -= 1
        if len(lines) - last > _MAX_PREAMBLE or last <= first:
            raise InputError(f"line {last + 1} is no row of numbers: {lines[last][:60]!r}")
    if any(line.strip(' \t,;|"') and not _COMMENT.match(line) for line in lines[last:]):
        notes.append(f"what follows line {last} is left out: it is not a whole row of numbers")

    rows, blocks, numbers = _rows(lines[first:last], delimiter, first), [], []
    marks: set[str] = set()
    width = max(max(kinds) + 1, *(len(cells) for _, cells in _rows(sample, delimiter)))
    while chunk := list(islice(rows, 20_000)):
        for line, cells in chunk:
            if len(cells) <= live[-1] or any(cells[width:]):
                raise InputError(f"line {line} has {len(cells)} cells, where others have {width}")
        blocks.append([_numbers(chunk, index, kinds[index], marks) for index in live])
        numbers += [line for line, _ in chunk]
    columns = [
        Column(
            name=headings.get(index, ("", ""))[0],
            unit=headings.get(index, ("", ""))[1],
            values=np.concatenate(parts),
            is_date=kinds[index] == "date",
        )
        for index, *parts in zip(live, *blocks, strict=True)
    ]
    return NumberTable(columns=columns, lines=np.array(numbers), notes=notes)


def _rows(lines: Sequence[str], delimiter: str, before: int = 0) -> Iterator[_Row]:
    """Yield the rows that hold anything."""
    for number, line in enumerate(lines, before + 1):
        if _COMMENT.match(line):
            continue
        if '"' in line:
            line = line.strip() if delimiter == " " else line
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(None if delimiter == " " else delimiter)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield number, cells


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.match(cell))


def _fit(sample: list[str], delimiter: str) -> tuple[bool, float]:
    """How well a delimiter turns the lines into rows of values."""
    rows = [cells for _, cells in _rows(sample, delimiter)]
    cells = [cell for row in rows for cell in row if cell.lower() not in _MISSING]
    whole = sum(bool(_NUMBER.fullmatch(cell)) or _is_date(cell) for cell in cells)
    share = whole / max(len(cells), 1)
    return share > 0 and 2 * sum(len(row) > 1 for row in rows) > len(rows), share


def _is_date(cell: str) -> bool:
    try:
        return bool(_DATE.match(cell)) and unix_time(cell) > 0
    except ValueError:
        return False


def _column_kinds(rows: list[list[str]]) -> dict[int, str]:
    """Name what each column that is not empty mostly holds."""
    votes: dict[int, Counter[str]] = {}
    for cells in rows:
        for index, cell in enumerate(cells):
            if cell:
                votes.setdefault(index, Counter())[_kind(cell)] += 1
    return {index: votes[index].most_common(1)[0][0] for index in sorted(votes)}


def _kind(cell: str) -> str:
    if _DATE.match(cell):
        return "date"
    if _OTHER_DATE.match(cell):
        return "clock"
    # A mistyped number must be reported, not left out as text.
    return "number" if re.match(r"[-+]?[.,]?\d", cell) or cell.lower() in _MISSING else "text"


def _is_data(cells: list[str], live: list[int]) -> bool:
    if len(cells) <= live[-1]:
        return False
    values = [cells[index] for index in live if cells[index].lower() not in _MISSING]
    return bool(values) and sum(_is_value(cell) for cell in values) > len(values) / 2


def _first_data_line(lines: list[str], delimiter: str, live: list[int]) -> int:
    previous, is_spoilt = 0, False
    for number, cells in _rows(lines[:_MAX_PREAMBLE], delimiter):
        given = [cell for cell in cells if cell]
        counts = [[str(i + base) for i in range(len(given))] for base in (0, 1)]
        is_numbered_heading = len(given) > 1 and given in counts
        is_setting = len(cells) > live[0] and not _is_value(cells[live[0]] or "0")
        is_setting = is_setting and cells[live[0]].lower() not in _MISSING
        if _is_data(cells, live) and not is_numbered_heading and not is_setting:
            return number - 2 if is_spoilt and previous == number - 1 else number - 1
        # Just above the data, measured values make a row with a bad cell, and not a heading.
        own = [cells[index] for index in live if index < len(cells)]
        measured = [cell for cell in own if _NUMBER.fullmatch(cell) and not cell.isdecimal()]
        previous, is_spoilt = number, len(own) == len(live) and 2 * len(measured) >= len(live) > 1
    raise InputError(f"no row of numbers was found in the first {_MAX_PREAMBLE} lines")


def _headings(preamble: list[list[str]], live: list[int], last: int) -> dict[int, tuple[str, str]]:
    """Return each column's name and unit, from the rows just above the data."""
    units: list[str] = []
    for cells in reversed(preamble):
        given = [cell for cell in cells if cell]
        if len(preamble) > 1 and not units and all(_UNIT_CELL.fullmatch(cell) for cell in given):
            units = [cell.strip("[]()-") for cell in cells]
        elif len(cells) > live[-1] and len(given) <= last + 1:
            headings = {}
            for index in live:
                split = _NAME_AND_UNIT.fullmatch(cells[index])
                name, unit = (split[1], split[2]) if split else (cells[index], "")
                headings[index] = name.removeprefix("'"), unit or "".join(units[index : index + 1])
            return headings
    return {}


def _numbers(rows: list[_Row], index: int, kind: str, marks: set[str]) -> Floats:
    """Convert one column. `marks` collects the file's decimal marks, which must agree."""
    cells = [row[index] for _, row in rows]
    if kind == "number":
        joined = "\n".join(cells)
        marks.update(mark for mark in ".," if mark in joined)
        if len(marks) > 1:
            line, cell = next(
                ((n, r[index]) for n, r in rows if "," in r[index]), (rows[0][0], ".")
            )
            raise InputError(
                f"line {line}, column {index + 1}: {cell!r}: the file's numbers hold both points "
                "and commas; use one decimal mark and no thousands separator"
            )
        cells = joined.replace(",", ".").split("\n")
        try:
            return np.array(cells, float)
        except ValueError:
            pass  # look for the cell, which may only be empty
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            if cell.lower() not in _MISSING:
                values[row] = unix_time(cell) if kind == "date" else float(cell)
        except ValueError:
            line, original = rows[row]
            raise InputError(
                f"line {line}, column {index + 1}: {original[index][:40]!r} is not a {kind}; "
                "correct it, or leave the cell empty"
            ) from None
    return values
