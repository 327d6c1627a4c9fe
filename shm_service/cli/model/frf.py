"""shm model frf MODEL"""

import argparse

import numpy as np

from shm_service.cli import options
from shm_service.cli.figures import figure
from shm_service.cli.model import common
from shm_service.cli.output import print_json, print_table
from shm_service.fe.model import Model
from shm_service.fe.response import Receptance


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_response_options(parser)
    parser.add_argument(
        "--damping",
        type=options.number(0, 1),
        default=0.01,
        metavar="RATIO",
        help="of every mode (default 0.01)",
    )
    parser.add_argument(
        "--accelerance", action="store_true", help="acceleration, not displacement, per force"
    )
    common.add_plot(parser)
    options.add_json(parser)


def run(model: Model, args: argparse.Namespace) -> None:
    names, rows = common.outputs(model, args)
    force, frequencies_hz = (
        args.force or names[0],
        common.sweep_hz(model, args, 801 if args.json or args.plot else 41),
    )
    common.note_unknown_loads(model)
    top_hz = frequencies_hz.max()
    modes = model.modes_up_to(top_hz)
    below = modes.frequencies_hz <= top_hz
    common.warn_if_coarse(model, type(modes)(modes.eigenvalues[below], modes.vectors[:, below]))
    receptance = Receptance(model, model.point(force), rows, top_hz)
    response, unit = receptance.at(frequencies_hz, args.damping).T, "m/N"
    if args.accelerance:
        response, unit = response * -((2 * np.pi * frequencies_hz) ** 2), "m/s2/N"
    if args.plot:
        with figure(args.plot, 8, 4.5) as drawing:
            axes = drawing.subplots()
            sizes = np.where(response == 0, np.nan, np.abs(response))
            axes.legend(axes.semilogy(frequencies_hz, sizes.T, linewidth=1), names, ncols=3)
            axes.set(xlabel="frequency (Hz)", ylabel=unit, title=f"Response to a force at {force}")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.tick_params(which="minor", labelleft=False)
            axes.grid(alpha=0.3)
    if args.json:
        responses = {
            name: {
                "real": values.real.tolist(),
                "imaginary": values.imag.tolist(),
                "antiresonances_hz": receptance.antiresonances_hz(index, top_hz),
            }
            for index, (name, values) in enumerate(zip(names, response, strict=True))
        }
        print_json(
            {
                "force": force,
                "unit": unit,
                "frequency_hz": frequencies_hz.tolist(),
                "responses": responses,
            }
        )
    elif not args.plot:
        print(f"Amplitude in {unit} and phase in degrees, for a force at {force}:")
        cells = [[f"{abs(h):.3e} {np.angle(h, deg=True):4.0f}" for h in row] for row in response.T]
        print_table(
            ["frequency (Hz)", *names],
            [(f"{f:.5g}", *row) for f, row in zip(frequencies_hz, cells, strict=True)],
        )
