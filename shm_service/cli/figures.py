"""Pictures for `--plot`. Matplotlib is optional, and is imported only here."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from shm_service.errors import InputError, ServiceError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENDINGS = (".png", ".svg", ".pdf")


@contextmanager
def figure(path: Path, width_in: float, height_in: float) -> Iterator["Figure"]:
    """Give an empty figure, and save it afterwards. Users' names in it stay plain text."""
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: give the picture one of the endings {', '.join(_ENDINGS)}")
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise ServiceError("pictures need Matplotlib: pip install matplotlib") from None
    with rc_context({"text.parse_math": False, "font.size": 9}):
        drawing = Figure((width_in, height_in), dpi=130, layout="constrained")
        yield drawing
        drawing.savefig(path)
