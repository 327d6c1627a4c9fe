"""shm model sensors MODEL"""

import argparse

import numpy as np
import tomlkit

from shm_service.cli import options
from shm_service.cli.model import common
from shm_service.cli.model.draw import draw_modes
from shm_service.cli.output import print_json, warn
from shm_service.errors import InputError
from shm_service.fe.eigen import Modes
from shm_service.fe.frame import Frame
from shm_service.fe.kinds import build_model, read_document
from shm_service.fe.model import Model
from shm_service.fe.sensor_layout import propose_sensors
from shm_service.oma.shapes import mac


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--count", type=options.whole(1, 256), required=True, metavar="N", help="how many sensors"
    )
    parser.add_argument(
        "--modes",
        type=options.whole(1, 50),
        metavar="N",
        help="how many of the lowest to serve (default 6)",
        default=6,
    )
    parser.add_argument(
        "--directions",
        type=options.names,
        default=[],
        metavar="X,Y",
        help="on a frame, use only these",
    )
    common.add_plot(parser)
    options.add_json(parser)


def run(model: Model, args: argparse.Namespace) -> None:
    if args.directions and (not isinstance(model, Frame) or set(args.directions) - set("xyz")):
        raise InputError("--directions is for frames, and takes x, y and z")
    layout = propose_sensors(model, args.count, args.modes, args.directions)
    sensors = [{"id": f"a{n}"} | site for n, site in enumerate(layout.sites, 1)]
    likeness = mac(layout.shapes, layout.shapes) - np.eye(len(layout.numbers))
    seen = np.abs(layout.shapes).max(axis=1)
    if args.plot:
        fitted = build_model(read_document(args.model).unwrap() | {"sensors": sensors})
        modes, served = fitted.modes(layout.numbers[-1]), np.array(layout.numbers) - 1
        draw_modes(
            args.plot,
            fitted,
            Modes(modes.eigenvalues[served], modes.vectors[:, served]),
            numbers=layout.numbers,
        )
    if args.json:
        rows = zip(layout.numbers, layout.frequencies_hz.tolist(), seen.tolist(), strict=True)
        served_modes = [{"mode": n, "frequency_hz": f, "visibility": v} for n, f, v in rows]
        print_json({"sensors": sensors, "modes": served_modes, "worst_mac": float(likeness.max())})
        return
    if likeness.max() > 0.8:
        warn("some modes look alike at these sensors, so only their frequencies tell them apart")
    print(
        f"# For modes {', '.join(map(str, layout.numbers))}. Each shows at least {seen.min():.0%} "
        "of its "
        f"largest motion;\n# the largest MAC between two of them is {max(likeness.max(), 0):.2f}.\n"
    )
    print(tomlkit.dumps({"sensors": sensors}), end="")
