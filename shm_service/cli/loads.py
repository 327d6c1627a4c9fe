"""shm loads MODEL"""

import argparse
from dataclasses import asdict
from pathlib import Path

from shm_service.cli import options
from shm_service.cli.identify import identified
from shm_service.cli.output import print_json, print_table
from shm_service.diagnosis.loads import (
    DEFAULT_RELATIVE_SD,
    LoadEstimate,
    loads_from_frequencies,
    loads_from_modes,
)
from shm_service.errors import InputError
from shm_service.fe.frame import read_model
from shm_service.text import quantity


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("file", type=Path, nargs="?", metavar="FILE", help="a recording")
    parser.add_argument(
        "--frequencies",
        type=lambda text: [options.number(1e-4, 1e6)(word) for word in options.names(text)],
        metavar="F1,F2,...",
        help="in Hz, lowest modes first",
    )
    parser.add_argument(
        "--frequency-sd",
        type=options.number(1e-6, 0.1),
        default=DEFAULT_RELATIVE_SD,
        metavar="RATIO",
        help="their relative standard deviation (default %(default)s)",
    )
    options.add_recording_options(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    if bool(args.file) == bool(args.frequencies):
        raise InputError("give either a recording or --frequencies")
    frame = read_model(args.model)
    if not frame.unknown_loads:
        raise InputError(
            f"{args.model}: there is no load to estimate; add [[loads]] with estimate = true"
        )
    if args.frequencies:
        if args.frequencies != sorted(args.frequencies):
            raise InputError("--frequencies must be listed lowest first, with decimal points")
        estimates = loads_from_frequencies(frame, args.frequencies, args.frequency_sd)
    else:
        recordings = options.recordings([args.file], args)
        result = identified(recordings)
        if frame.sensor_ids:
            estimates = loads_from_modes(
                frame, result.modes, options.as_sensors(recordings[0], frame)
            )
        else:
            frequencies_hz = [mode.frequency_hz for mode in result.modes]
            estimates = loads_from_frequencies(frame, frequencies_hz, args.frequency_sd)
    if args.json:
        print_json({"loads": [asdict(estimate) for estimate in estimates]})
        return
    print_table(["load", "value", "95 % interval", "of buckling", "verdict"], map(_row, estimates))
    for estimate in estimates:
        if estimate.reason:
            print(f"{estimate.id}: {estimate.reason}.")
    print("The interval covers noise. Wrong supports or mass in the model shift the load unseen.")


def _row(load: LoadEstimate) -> tuple[str, ...]:
    if load.value is None or load.low is None or load.high is None:
        return load.id, "-", "-", "-", load.verdict
    interval = f"{quantity(load.low, load.unit)} to {quantity(load.high, load.unit)}"
    return (
        load.id,
        quantity(load.value, load.unit),
        interval,
        f"{load.buckling_ratio:.0%}",
        load.verdict,
    )
