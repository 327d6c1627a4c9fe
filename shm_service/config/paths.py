"""Paths in a configuration, which are relative to its file."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    try:
        path = path.expanduser()
    except RuntimeError:
        raise ValueError("that user has no home folder here; write the path in full") from None
    if "\0" in str(path):
        raise ValueError("a path cannot hold a zero byte; put a Windows path in 'single quotes'")
    return ((info.context or {}).get("folder", Path()) / path).absolute()


FilePath = Annotated[Path, Field(strict=False), AfterValidator(_beside_the_file)]
