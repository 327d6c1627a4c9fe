"""shm model modes MODEL"""

import argparse
from pathlib import Path

import numpy as np

from shm_service.cli import options
from shm_service.cli.output import print_json, print_table, warn
from shm_service.errors import InputError
from shm_service.fe.frame import read_model
from shm_service.formats.mode_table import write_modes


def configure(parser: argparse.ArgumentParser) -> None:
    jobs = parser.add_subparsers(title="jobs", metavar="JOB", required=True)
    summary = "natural frequencies and shapes, under the model's known loads"
    modes = jobs.add_parser("modes", help=summary, description=summary)
    options.add_model(modes)
    modes.add_argument(
        "--count", type=options.whole(1, 500), default=10, metavar="N", help="default 10"
    )
    modes.add_argument(
        "--out", type=Path, metavar="FILE", help="also write the modes at every DOF, as CSV"
    )
    options.add_json(modes)


def run(args: argparse.Namespace) -> None:
    frame = read_model(args.model)
    modes = frame.modes(args.count)
    frequencies_hz = modes.frequencies_hz
    if len(coarse := np.flatnonzero(frame.mesh_error(frequencies_hz) > 0.01)):
        warn(f"from mode {coarse[0] + 1} on, the mesh may be 1 % too stiff; use more elements")
    if args.out:
        if args.out.exists() and args.out.samefile(args.model):
            raise InputError(f"--out {args.out} is the model itself; choose another name")
        write_modes(args.out, frequencies_hz, modes.vectors.T, frame.dof_names)

    shapes = (frame.sensor_matrix @ modes.vectors).T
    if frame.sensor_ids:
        largest = np.take_along_axis(shapes, np.abs(shapes).argmax(axis=1)[:, None], 1)
        seen = frame.visible(modes, range(len(frame.sensor_ids)))[:, None] > 1e-4
        shapes = np.where(seen, shapes / np.where(seen, largest, 1), 0).round(6) + 0.0
    pairs = list(zip(frequencies_hz.tolist(), shapes.tolist(), strict=True))
    if args.json:
        listed = [
            {"frequency_hz": f, "shape": dict(zip(frame.sensor_ids, s, strict=True))}
            for f, s in pairs
        ]
        print_json({"modes": listed})
    else:
        rows = [(n, f"{f:.4f}", *(f"{v:.2f}" for v in s)) for n, (f, s) in enumerate(pairs, 1)]
        print_table(["mode", "frequency (Hz)", *frame.sensor_ids], rows)
