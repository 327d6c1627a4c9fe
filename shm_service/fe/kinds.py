"""Reading a model file of any kind."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import tomlkit
from pydantic import model_validator

from shm_service.errors import InputError
from shm_service.fe.cable import Cable
from shm_service.fe.cable_file import CableFile
from shm_service.fe.frame import Frame
from shm_service.fe.frame_file import FrameFile
from shm_service.fe.model import Model
from shm_service.fe.model_file import ModelFile
from shm_service.fe.plate import Plate
from shm_service.fe.plate_file import PlateFile
from shm_service.text import read_text
from shm_service.toml_file import Table, read_toml

_KINDS: dict[str, tuple[type[ModelFile], Callable[[Any], Model]]] = {
    "frame2d": (FrameFile, Frame),
    "frame3d": (FrameFile, Frame),
    "plate": (PlateFile, Plate),
    "cable": (CableFile, Cable),
}


class _Kind(Table):
    """Read first, as another kind's keys would all be reported as unknown."""

    kind: Literal["frame2d", "frame3d", "plate", "cable"]

    @model_validator(mode="before")
    @classmethod
    def _ignore_the_rest(cls, given: dict[str, Any]) -> Any:
        return {key: value for key, value in given.items() if key == "kind"}


def read_model(path: Path, *, may_buckle: bool = False) -> Model:
    table, build = _KINDS[read_toml(path, _Kind).kind]
    definition = read_toml(path, table)
    try:
        model = build(definition)
        return model if may_buckle else model.require_stable()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def build_model(document: dict[str, Any]) -> Model:
    """Build from a model file's content."""
    table, build = _KINDS[document["kind"]]
    return build(table.model_validate(document)).require_stable()


def read_document(path: Path) -> tomlkit.TOMLDocument:
    """Return the content of a file that `read_model` has passed, with its comments and layout."""
    return tomlkit.parse(read_text(path, path.stat().st_size))
