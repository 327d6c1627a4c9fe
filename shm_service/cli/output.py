"""Results go to standard output; progress and warnings to standard error."""

import json
import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(headings), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def warn(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def progress(items: Iterable[T], total: int, what: str) -> Iterator[T]:
    """Show a share done, once the work has lasted a while."""
    on_terminal, shown = sys.stderr.isatty(), False
    last_s = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last_s > (0.5 if on_terminal else 10):
            last_s, shown = time.monotonic(), True
            end = "\r" if on_terminal else "\n"
            print(f"{what}: {min(1, done / total):.0%}", end=end, file=sys.stderr, flush=True)
        yield item
    if shown:
        print(f"{what}: done", file=sys.stderr)


@contextmanager
def busy(what: str) -> Iterator[None]:
    """Show the time spent on one long step, whose share done cannot be known."""
    on_terminal, done, start_s = sys.stderr.isatty(), threading.Event(), time.monotonic()

    def tick() -> None:
        line = ""
        while not done.wait(1 if on_terminal else 10):
            line = f"{what}: {time.monotonic() - start_s:.0f} s"
            print(line, end="\r" if on_terminal else "\n", file=sys.stderr, flush=True)
        if on_terminal and line:
            print(" " * len(line), end="\r", file=sys.stderr)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": self.formatTime(record, self.datefmt),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def start_log(*, as_json: bool = False) -> None:
    kind, handler = _JsonLines if as_json else logging.Formatter, logging.StreamHandler()
    formatter = kind("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # the log may be on the disk that is full
