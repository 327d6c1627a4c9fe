"""Paths in a configuration, which are relative to its file."""

import os
import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationInfo


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    if re.search(r"[\0-\x1f]", str(path)):
        raise ValueError(
            "in double quotes, \\n, \\t and the like are control characters; "
            "put a Windows path in 'single quotes', or write it with /"
        )
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", str(path)):
        raise ValueError("this path exists only on Windows; give one on this machine")
    try:
        path = Path(str(path).replace("\\", "/")).expanduser()
    except RuntimeError:
        raise ValueError("that user has no home folder here; write the path in full") from None
    return ((info.context or {}).get("folder", Path()) / path).absolute()


FilePath = Annotated[Path, Field(strict=False), AfterValidator(_beside_the_file)]
