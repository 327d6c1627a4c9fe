"""What several jobs of `shm model` share."""

import argparse
from pathlib import Path

import numpy as np

from shm_service.arrays import Floats
from shm_service.cli import measured, options
from shm_service.cli.output import warn
from shm_service.errors import InputError
from shm_service.fe.cable import Cable
from shm_service.fe.eigen import MAX_MODES, Modes
from shm_service.fe.model import Model
from shm_service.fe.plate import Plate

_PLACE = "a sensor, NODE:DIRECTION on a frame, X:Y on a plate, or a distance along a cable"


def add_count(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--count",
        type=options.whole(1, MAX_MODES),
        default=default,
        metavar="N",
        help=f"how many modes (default {default})",
    )


def add_plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw a .png, .svg or .pdf")


def add_response_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--force",
        metavar="PLACE",
        help=f"where the force acts: {_PLACE} (default: the first of --at)",
    )
    parser.add_argument(
        "--at",
        type=options.names,
        metavar="PLACE,...",
        help="where the response is read (default: the sensors)",
    )
    parser.add_argument(
        "--frequencies",
        type=measured.frequencies(0),
        metavar="F1,F2,...",
        help="in Hz (default: a sweep)",
    )
    parser.add_argument(
        "--max-hz",
        type=options.number(1e-4, 1e6),
        metavar="HZ",
        help="the sweep's end (default: past the sixth mode)",
    )


def outputs(model: Model, args: argparse.Namespace) -> tuple[list[str], Floats]:
    """Return the names of the places to read, and their rows."""
    names = list(dict.fromkeys(args.at or model.sensor_ids or filter(None, [args.force])))
    if not names:
        raise InputError(f"it has no [[sensors]], so name a place with --at: {_PLACE}")
    return names, np.array([model.point(name) for name in names])


def sweep_hz(model: Model, args: argparse.Namespace, points: int) -> Floats:
    if args.frequencies:
        return np.array(args.frequencies)
    return np.linspace(0, args.max_hz or 1.1 * model.modes(6).frequencies_hz[-1], points)


def warn_if_coarse(model: Model, modes: Modes) -> None:
    if len(coarse := np.flatnonzero(model.mode_errors(modes) > 0.01)):
        remedy = {Plate: "raise terms", Cable: "ask for fewer"}.get(
            type(model), "use more elements"
        )
        warn(f"from mode {coarse[0] + 1} on, the mesh may be 1 % too stiff; {remedy}")


def note_unknown_loads(model: Model) -> None:
    if model.unit_geometric:
        warn(
            f"loads to be estimated ({', '.join(u.id for u in model.unknown_loads)}) count as "
            "zero here"
        )


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def cell(value: float | None, style: str = ".5g", absent: str = "-") -> str:
    return absent if value is None or not np.isfinite(value) else format(value, style)
