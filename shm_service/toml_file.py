"""Reading a TOML file into a checked table, with errors that name key, value and remedy."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from shm_service.encoding import decode, is_garbled, wide_encoding
from shm_service.errors import InputError
from shm_service.text import checked_name, choose_from, read_text

_LIMIT_BYTES = 8 * 2**20
_SECRET_KEY = re.compile(r"pass|token|secret|^http\.users(\[\d+\])?$", re.I)
_REMEDIES = {
    "float_type": "write a number, without quotes or a unit",
    "int_type": "write a whole number, without quotes",
    "string_type": "write text in quotes",
    "bool_type": "write true or false, without quotes",
    "list_type": "write a list in [ ], or give each entry its own [[double-bracket]] heading",
    "dict_type": "this must be a table, under a [single-bracket] heading",
    "model_type": "this must be a table, under a [bracketed] heading",
}

Name = Annotated[str, AfterValidator(checked_name)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class Table(BaseModel):
    """A table of a file that users write."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _keys_are_known(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key, value in given.items():
                if key not in known:
                    hidden = isinstance(value, dict) or _SECRET_KEY.search(key)
                    shown = key if hidden else f"{key} = {_shown(value)}"
                    raise ValueError(f"unknown key {shown}; {choose_from(key, known)}")
        return given


T = TypeVar("T", bound=Table)


def read_toml(path: Path, table: type[T]) -> T:
    text = read_text(path, _LIMIT_BYTES)
    try:
        document = tomllib.loads(text)
        _refuse_garbled(path, document)
        return table.model_validate(document, context={"folder": path.parent})
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "escape" in str(error).lower() or "hex value" in str(error):
            hint = "; put a Windows path in 'single quotes', or write it with /"
        elif text.lstrip().startswith("```"):
            hint = "; remove the lines of ``` that were copied with it"
        elif set(text) & set("\u201c\u201d\u2018\u2019\u00a0"):
            hint = (
                '; the file has curly quotes or no-break spaces, where TOML needs plain " and " "'
            )
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply") from None
    except ValidationError as error:
        lines = [f"{path}: {_describe(problem)}" for problem in error.errors()[:10]]
        raise InputError("\n".join(lines)) from None


def _refuse_garbled(path: Path, document: dict[str, Any]) -> None:
    """An unknown code page is harmless in a comment, but not in a name."""
    garbled = next((word for word in repr(document).split() if is_garbled(word)), None)
    if garbled and not wide_encoding(raw := path.read_bytes()) and not decode(raw)[1]:
        raise InputError(
            f"{path}: {garbled[:40]} is in an unknown code page; save the file as UTF-8"
        )


def require_known(place: str, name: str, known: Iterable[str]) -> None:
    if name not in known:
        raise ValueError(f"{place} = {name!r} is not defined; {choose_from(name, known)}")


def require_unique(place: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ValueError(f"{place}: {name!r} is used twice; give each its own name")
        seen.add(name)


def _describe(problem: Mapping[str, Any]) -> str:
    # Users count entries from 1.
    place = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
    place = place.removeprefix(".").removesuffix(".[key]")
    if problem["type"] == "missing":
        return f"{place} is missing; add it"
    remedy = _REMEDIES.get(problem["type"]) or (
        problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    ).replace(" after validation", "")
    if not (isinstance(problem["input"], dict) or _SECRET_KEY.search(place)):
        place += f" = {_shown(problem['input'])}"
    return f"{place}: {remedy}" if place else remedy


def _shown(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    text = re.sub(r"//.*@", "//***@", text)  # a URL's password
    text = re.sub(r"(://.*\?)[^']*", r"\1***", text)
    return text if len(text) <= 60 else text[:57] + "..."
