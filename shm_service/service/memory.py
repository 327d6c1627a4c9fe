"""Handing freed memory back to the system, which the GNU C library is slow to do by itself."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
EVERY_S = 2.0


def give_back() -> None:
    if _trim:
        _trim(0)
