"""shm identify FILE..."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shm_service.cli import options
from shm_service.cli.output import print_json, print_table, warn
from shm_service.errors import InputError
from shm_service.formats.documents import identification_document
from shm_service.formats.recordings import Recording
from shm_service.oma import Identification, identify

_SHAPES_UP_TO = 12  # channels, in the table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="NPY or CSV; joined end to end"
    )
    options.add_recording_options(parser)
    parser.add_argument(
        "--method", choices=["ssi"], default="ssi", help="the identification method"
    )
    options.add_json(parser)


def identified(recordings: Sequence[Recording]) -> Identification:
    first = recordings[0]
    try:
        result = identify(np.concatenate([r.samples for r in recordings]), first.fs_hz)
    except InputError as error:
        raise InputError(f"{first.path}: {error}") from None
    for column, reason in result.left_out.items():
        warn(f"channel {first.channels[column]!r} is left out: it is {reason}")
    return result


def run(args: argparse.Namespace) -> None:
    recordings = options.recordings(args.files, args)
    result, channels = identified(recordings), recordings[0].channels
    if args.json:
        print_json(identification_document(result, channels))
        return
    print(
        f"{len(channels)} channels, {result.samples / result.fs_hz:.6g} s at {result.fs_hz:.6g} Hz"
    )
    shown = channels if len(channels) <= _SHAPES_UP_TO else ()
    rows = [
        (
            number,
            f"{mode.frequency_hz:.4f}",
            f"{1.96 * mode.frequency_sd_hz:.4f}",
            f"{100 * mode.damping_ratio:.2f}",
            f"{mode.confidence:.2f}",
            *("-" if np.isnan(value) else f"{value:.2f}" for value in mode.shape[: len(shown)]),
        )
        for number, mode in enumerate(result.modes, 1)
    ]
    if rows:
        print_table(
            ["mode", "frequency (Hz)", "+/- (95 %)", "damping (%)", "confidence", *shown], rows
        )
    else:
        print("No mode stands out from the noise. Try a longer record, or a windier or busier one.")
    if result.harmonics_hz:
        print(f"Steady tones, not modes: {', '.join(f'{f:.4g}' for f in result.harmonics_hz)} Hz")
