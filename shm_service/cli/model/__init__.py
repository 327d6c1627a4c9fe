"""shm model JOB MODEL. Each job is a module with `configure(parser)` and `run(model, args)`."""

import argparse

from shm_service.cli import options
from shm_service.cli.model import bounds, buckling, calibrate, draw, frf, modes, sensors
from shm_service.cli.output import warn
from shm_service.errors import InputError
from shm_service.fe.cable import is_string
from shm_service.fe.kinds import read_model

_JOBS = {
    "modes": (modes, "natural frequencies and shapes, under the model's known loads"),
    "buckling": (buckling, "the multiples of the model's loads that buckle it"),
    "frf": (frf, "the response to a harmonic force"),
    "bounds": (bounds, "bands for frequencies or responses, from the model's ranges"),
    "calibrate": (calibrate, "fit properties to measured modes, and write a new model"),
    "sensors": (sensors, "propose where sensors should go"),
    "draw": (draw, "draw the structure with its supports, sensors and shapes"),
}
_USE_MODES = (modes.run, frf.run, bounds.run, calibrate.run)


def configure(parser: argparse.ArgumentParser) -> None:
    jobs = parser.add_subparsers(title="jobs", metavar="JOB", required=True)
    for name, (module, summary) in _JOBS.items():
        job = jobs.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        options.add_model(job)
        module.configure(job)
        job.set_defaults(job=module.run)


def run(args: argparse.Namespace) -> None:
    model = read_model(args.model, may_buckle=args.job is buckling.run)
    if is_string(model) and args.job in _USE_MODES:
        warn(
            "the cable has no EI, so it counts as a string here and its frequencies come out too "
            "low, by far for a short or thick one; add EI"
        )
    try:
        args.job(model, args)
    except InputError as error:
        raise InputError(f"{args.model}: {error}") from None
