"""HDF5 files of any layout, with those of pandas and netCDF 4."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from shm_service.errors import InputError
from shm_service.formats.hints import Hints
from shm_service.formats.readers.limit import allowed_bytes, check_size
from shm_service.formats.readers.parts import Part
from shm_service.formats.readers.variables import Place, Variable, parts_of


def read(path: Path, hints: Hints) -> list[Part]:
    variables = []
    with h5py.File(path, "r", locking=False) as file:
        frames: list[Place] = []
        for name, item in checked_items(file, path).items():
            place = tuple(filter(None, name.split("/")))
            attributes = _attributes(item)
            if isinstance(item, h5py.Dataset):
                if place[:-1] not in frames and item.shape is not None:
                    variables.append(Variable(place, _values(item, attributes), attributes))
                continue
            variables += [Variable((*place, key), value) for key, value in attributes.items()]
            if attributes.get("pandas_type") in ("frame", b"frame"):
                frames.append(place)
                variables += _frame(place, item)
    return parts_of(variables, hints)


def checked_items(file: Any, path: Path) -> dict[str, Any]:
    """Return the groups and data sets, if these are within the limit and within the file."""
    items = {"": file}
    file.visititems(items.__setitem__)  # follows no link to another file
    datasets = [item for item in items.values() if isinstance(item, h5py.Dataset)]
    for dataset in datasets:
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} is kept in other files; give those, or copy it in")
    size_bytes = sum((each.size or 0) * max(each.dtype.itemsize, 4) for each in datasets)
    check_size(size_bytes, allowed_bytes(path))
    return {name: item for name, item in items.items() if not isinstance(item, h5py.Datatype)}


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for key in item.attrs:
        try:
            value = item.attrs[key]
        except (OSError, TypeError):  # of a type that NumPy does not have
            continue
        if isinstance(key, str) and not isinstance(value, h5py.Empty):
            found[key] = value
    return found


def _values(dataset: Any, attributes: dict[str, Any]) -> Any:
    """Undo netCDF's packing."""
    values = np.asarray(dataset[()])
    if values.dtype.kind not in "fiu":
        return values
    if b"not a netCDF variable" in bytes(np.asarray(attributes.get("NAME", b"")).data):
        return np.empty(0)  # only the length of a dimension
    if "_FillValue" in attributes:
        values = np.where(values == attributes["_FillValue"], np.nan, values)
    if "scale_factor" in attributes:
        values = values * np.float64(attributes["scale_factor"]) + attributes.get("add_offset", 0)
    return values


def _frame(place: Place, group: Any) -> list[Variable]:
    """Return the columns of a pandas frame in the fixed format, in their order."""
    columns = {}
    for block in range(group.attrs["nblocks"]):
        values = group[f"block{block}_values"]
        if values.ndim == 2:  # text is one pickle
            kind = _text(values.attrs.get("value_type", ""))
            for name, each in zip(group[f"block{block}_items"], values[()].T, strict=True):
                columns[_text(name)] = _timed(each, kind)
    index = _timed(group["axis1"][()], _text(group["axis1"].attrs.get("kind", "")))
    if "tz" in group["axis1"].attrs:  # then it is kept in UTC
        index = (index - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    names = [name for name in map(_text, group["axis0"]) if name in columns]
    variables = [Variable((*place, name), columns[name]) for name in names]
    return variables + ([Variable((*place, "time"), index)] if index.dtype.kind in "fMm" else [])


def _timed(values: Any, kind: str) -> Any:
    if not kind.startswith(("datetime64", "timedelta64")):
        return values
    name, _, unit = kind.partition("[")
    return values.astype(f"{name}[{unit.rstrip(']').partition(',')[0] or 'ns'}]")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
