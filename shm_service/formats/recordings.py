"""Recordings on disk: NPY arrays and text tables, samples by channels."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from shm_service.arrays import Floats
from shm_service.errors import InputError
from shm_service.formats.clock import is_counter, is_named_time, only_rises, read_clock
from shm_service.formats.columns import Column
from shm_service.formats.hints import NO_HINTS, Hints
from shm_service.formats.table import read_table
from shm_service.signals.packet import MAX_CHANNELS
from shm_service.text import checked_name, choose_from

_TO_M_S2 = {"g": 9.80665, "mg": 9.80665e-3, "gal": 0.01, "cm/s2": 0.01, "mm/s2": 0.001}
_OTHER_UNIT = re.compile(r"°.*|deg.*|rad.*|c|k?n|%|.?pa|[µμu]m/m|[µμu]t", re.I)
_OTHER_NAME = re.compile(r"temp|humid|absolute|magnitude|gyr", re.I)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Recording:
    path: Path
    samples: Floats  # NaN in gaps
    fs_hz: float
    channels: tuple[str, ...]
    start_s: float | None = None  # Unix time, if the file is dated
    offset_s: float = 0.0  # of a block, from the first sample of its file
    notes: list[str] = field(default_factory=list)  # what was left out or is missing

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.fs_hz


def read_recording(
    path: Path, fs_hz: float | None = None, channels: Sequence[str] | None = None
) -> Recording:
    """Read the accelerations of a file, or just the named channels."""
    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if magic.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")):
        raise InputError(f"{path}: archives and workbooks are not read; unpack it, or save as CSV")
    reader = _read_npy if magic == b"\x93NUMPY" else _read_text
    recording = reader(path, fs_hz, channels or ())
    if channels:
        for name in channels:
            if name not in recording.channels:
                raise InputError(
                    f"{path}: no channel {name!r}; {choose_from(name, recording.channels)}"
                )
        wanted = tuple(dict.fromkeys(channels))
        columns = [recording.channels.index(name) for name in wanted]
        recording = replace(recording, samples=recording.samples[:, columns], channels=wanted)
    if not 0 < len(recording.channels) <= MAX_CHANNELS:
        raise InputError(
            f"{path}: {len(recording.samples)} rows by {len(recording.channels)} channels; give "
            f"one row a sample and 1 to {MAX_CHANNELS} channels, transposing it if need be"
        )
    return recording


def read_blocks(
    path: Path,
    fs_hz: float | None = None,
    channels: Sequence[str] | None = None,
    hints: Hints = NO_HINTS,
) -> Iterator[Recording]:
    """Yield a file in time order, as blocks with the same channels."""
    yield read_recording(path, fs_hz, channels)


def read_recordings(
    paths: Sequence[Path], fs_hz: float | None = None, channels: Sequence[str] | None = None
) -> list[Recording]:
    """Read files of one set-up, in time order if all are dated and else in the order given."""
    recordings = [read_recording(path, fs_hz, channels) for path in paths]
    first = recordings[0]
    for other in recordings[1:]:
        if other.channels != first.channels or abs(other.fs_hz / first.fs_hz - 1) > 1e-4:
            raise InputError(
                f"{other.path} has {', '.join(other.channels)} at {other.fs_hz:g} Hz, but "
                f"{first.path} has {', '.join(first.channels)} at {first.fs_hz:g} Hz; "
                "files used together need the same channels and rate"
            )
    if all(recording.start_s for recording in recordings):
        recordings.sort(key=lambda recording: recording.start_s or 0)
    return recordings


def _read_npy(path: Path, fs_hz: float | None, _: Sequence[str]) -> Recording:
    try:
        samples = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds
        raise InputError(f"{path}: not a whole NPY array of numbers: {error}") from None
    if samples.size == 0:
        raise InputError(f"{path}: the array is empty; a few hundred rows or more are needed")
    if samples.dtype.kind not in "fiu" or samples.ndim not in (1, 2):
        raise InputError(
            f"{path}: holds {samples.dtype} of shape {samples.shape}; "
            "save real numbers, one row a sample and one column a channel"
        )
    if fs_hz is None:
        raise InputError(f"{path}: an NPY file holds no sample rate; give it with --fs")
    samples = np.asarray(samples, None if samples.dtype.kind == "f" else float)
    samples = samples.reshape(len(samples), -1)
    names = tuple(f"ch{index + 1}" for index in range(samples.shape[1]))
    return Recording(path=path, samples=samples, fs_hz=fs_hz, channels=names)


def _read_text(path: Path, fs_hz: float | None, wanted: Sequence[str]) -> Recording:
    table = read_table(path)
    notes, columns, clocks = list(table.notes), [], []
    for column in table.columns:
        label = f"column {column.name!r}" if column.name else "an unnamed column"
        if column.name in wanted:
            columns.append(column)
        elif is_named_time(column):
            clocks.append(column)
        elif _OTHER_UNIT.fullmatch(column.unit) or _OTHER_NAME.search(column.name):
            notes.append(f"{label} is left out: it is no acceleration")
        elif not only_rises(column):
            columns.append(column)
        elif columns or clocks or is_counter(column):
            notes.append(f"{label} is left out: it only rises, like a counter")
        else:
            clocks.append(column)
    if not columns:
        raise InputError(f"{path}: no column holds accelerations; choose some with --channels")
    samples = np.column_stack([_in_si(column) for column in columns])

    start_s = None
    try:
        names = _names(columns)
        if clocks:
            clock = read_clock(max(clocks, key=is_named_time), table.lines, fs_hz)
            fs_hz, start_s = clock.fs_hz, clock.start_s
            if missing := clock.positions[-1] + 1 - len(samples):
                notes.append(f"{missing} samples are missing, by the time column")
                spread = np.full((len(samples) + missing, len(columns)), np.nan)
                spread[clock.positions] = samples
                samples = spread
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if fs_hz is None:
        raise InputError(
            f"{path}: no time column in seconds or ISO 8601 was found; give the rate with --fs"
        )
    return Recording(
        path=path, samples=samples, fs_hz=fs_hz, channels=names, start_s=start_s, notes=notes
    )


def _in_si(column: Column) -> Floats:
    unit = column.unit.lower().replace("^", "").replace("²", "2")
    return np.where(np.isfinite(column.values), column.values, np.nan) * _TO_M_S2.get(unit, 1.0)


def _names(columns: list[Column]) -> tuple[str, ...]:
    names = [checked_name(column.name or f"ch{i + 1}") for i, column in enumerate(columns)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}; give each its own name")
    return tuple(names)
