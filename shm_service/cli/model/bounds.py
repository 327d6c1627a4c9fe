"""shm model bounds MODEL"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from shm_service.cli import options
from shm_service.cli.figures import figure
from shm_service.cli.model import common
from shm_service.cli.model.common import cell, finite
from shm_service.cli.model.draw import draw_modes
from shm_service.cli.output import print_json, print_table, warn
from shm_service.errors import InputError
from shm_service.fe.bounds import METHODS, SAMPLES, Bands, corner_shapes, frequency_bands
from shm_service.fe.model import Model
from shm_service.fe.response import Receptance
from shm_service.fe.response_bounds import (
    FRF_METHODS,
    STATIC_METHODS,
    frf_bands,
    static_bands,
    static_displacements,
)

_Table = tuple[list[str], Sequence[Sequence[object]]]
_Answer = tuple[bool, dict[str, Any], _Table]
_FRF_SAMPLES = 100  # each is solved at every frequency


def configure(parser: argparse.ArgumentParser) -> None:
    methods = [*METHODS, *STATIC_METHODS, *FRF_METHODS, "mode_shape_corners"]
    parser.add_argument(
        "--method",
        choices=methods,
        default="inclusion",
        metavar="NAME",
        help=f"{', '.join(methods)} (default inclusion)",
    )
    common.add_count(parser, 10)
    parser.add_argument(
        "--samples",
        type=options.whole(2, 100_000),
        metavar="N",
        help=f"for Monte Carlo (default {SAMPLES}; {_FRF_SAMPLES} for frf)",
    )
    parser.add_argument(
        "--seed", type=options.whole(0, 2**63), default=0, metavar="N", help="for Monte Carlo"
    )
    common.add_response_options(parser)
    common.add_plot(parser)
    options.add_json(parser)


def run(model: Model, args: argparse.Namespace) -> None:
    if not model.properties.count:
        warn("the model has no ranges, such as E = [2.0e11, 2.2e11], so its bands have no width")
    common.note_unknown_loads(model)
    args.samples = args.samples or (_FRF_SAMPLES if args.method in FRF_METHODS else SAMPLES)
    job = {"static": _static, "frf": _frf, "mode": _shapes}.get(
        args.method.split("_")[0], _frequencies
    )
    guaranteed, document, table = job(model, args)
    if "monte_carlo" in args.method:
        document |= {"samples": args.samples, "seed": args.seed}
    if args.json:
        print_json(
            {"method": args.method, "guaranteed": guaranteed, "ranges": model.properties.count}
            | document
        )
        return
    print_table(*table)
    if guaranteed:
        print(
            f"Guaranteed ({args.method}): no structure within the ranges falls outside. An error "
            "of the model itself is not covered."
        )
    else:
        print(f"Estimate ({args.method}): a structure within the ranges may fall outside.")


def _frequencies(model: Model, args: argparse.Namespace) -> _Answer:
    bands = frequency_bands(model, args.count, args.method, args.samples, args.seed)
    modes = model.modes(args.count)
    common.warn_if_coarse(model, modes)
    if np.any(bands.low == 0):
        warn(
            "a band reaches 0 Hz: "
            + (
                "the method has broken down"
                if args.method == "deif"
                else "within its ranges the structure may buckle"
            )
        )
    rows = list(zip(bands.low, modes.frequencies_hz, bands.high, strict=False))
    if args.plot:
        with figure(args.plot, 7, 4) as drawing:
            axes, numbers = drawing.subplots(), np.arange(1, len(rows) + 1)
            low, nominal, high = np.transpose(rows)
            axes.barh(numbers, high - low, 0.6, low, alpha=0.5)
            axes.plot(nominal, numbers, "k|")
            axes.set(
                xlabel="frequency (Hz)",
                ylabel="mode",
                yticks=numbers,
                xlim=(0, None),
                title=_label(bands, args),
            )
    listed = [
        {"low_hz": finite(a), "nominal_hz": finite(f), "high_hz": finite(b)} for a, f, b in rows
    ]
    cells = [(n, *(cell(f, ".4f") for f in row)) for n, row in enumerate(rows, 1)]
    return (
        bands.guaranteed,
        {"modes": listed},
        (["mode", "low (Hz)", "nominal (Hz)", "high (Hz)"], cells),
    )


def _static(model: Model, args: argparse.Namespace) -> _Answer:
    if args.plot:
        raise InputError("static bands have no picture; leave out --plot")
    names, outputs = common.outputs(model, args)
    bands = static_bands(model, outputs, args.method, args.samples, args.seed)
    rows = list(
        zip(names, bands.low, static_displacements(model, outputs), bands.high, strict=True)
    )
    listed = [
        {"at": n, "low_m": finite(a), "nominal_m": finite(d), "high_m": finite(b)}
        for n, a, d, b in rows
    ]
    cells = [(name, *map(cell, row)) for name, *row in rows]
    return (
        bands.guaranteed,
        {"displacements": listed},
        (["at", "low (m)", "nominal (m)", "high (m)"], cells),
    )


def _frf(model: Model, args: argparse.Namespace) -> _Answer:
    names, outputs = common.outputs(model, args)
    force, frequencies_hz = (
        args.force or names[0],
        common.sweep_hz(model, args, 201 if args.plot else 41),
    )
    if not args.frequencies:  # a sweep must not step over a narrow band
        natural_hz = model.modes_up_to(frequencies_hz[-1]).frequencies_hz * (1 + 1e-6)
        frequencies_hz = np.union1d(frequencies_hz, natural_hz[natural_hz < frequencies_hz[-1]])
    bands = frf_bands(
        model, model.point(force), outputs, frequencies_hz, args.method, args.samples, args.seed
    )
    if args.plot:
        nominal = Receptance(model, model.point(force), outputs[:1], frequencies_hz.max()).at(
            frequencies_hz, 1e-9
        )
        low, high = bands.low[:, 0], bands.high[:, 0]
        with figure(args.plot, 8, 4.5) as drawing:
            axes = drawing.subplots()
            axes.plot(frequencies_hz, nominal.real, "k", linewidth=1, label="nominal")
            axes.fill_between(frequencies_hz, low, high, alpha=0.4, label="band")
            axes.fill_between(
                frequencies_hz,
                0,
                1,
                np.isnan(low).tolist(),
                color="0.85",
                transform=axes.get_xaxis_transform(),
                label="unbounded",
            )
            axes.set_yscale("symlog", linthresh=float(np.median(np.abs(nominal))) or 1.0)
            axes.set(
                xlabel="frequency (Hz)",
                ylabel="m/N",
                title=f"{names[0]} for a force at {force}: {_label(bands, args)}",
            )
            axes.yaxis.set_major_formatter("{x:g}")
            axes.legend()
    responses = {
        name: {"low_m_n": list(map(finite, low)), "high_m_n": list(map(finite, high))}
        for name, low, high in zip(names, bands.low.T, bands.high.T, strict=True)
    }
    cells = [
        (
            f"{f:.5g}",
            *(
                "unbounded" if np.isnan(a) else f"{a:.3e} to {b:.3e}"
                for a, b in zip(low, high, strict=True)
            ),
        )
        for f, low, high in zip(frequencies_hz, bands.low, bands.high, strict=True)
    ]
    document = {"force": force, "frequency_hz": frequencies_hz.tolist(), "responses": responses}
    return (
        bands.guaranteed,
        document,
        (["frequency (Hz)", *(f"{name} (m/N)" for name in names)], cells),
    )


def _shapes(model: Model, args: argparse.Namespace) -> _Answer:
    names, outputs = common.outputs(model, args)
    modes, corners = model.modes(args.count), corner_shapes(model, args.count)
    if args.plot:
        draw_modes(args.plot, model, modes, corners)
    low, high = ((outputs @ corner).T * np.sqrt(model.mass_kg) for corner in corners)
    listed = [
        {"all_low": dict(zip(names, a, strict=True)), "all_high": dict(zip(names, b, strict=True))}
        for a, b in zip(low.tolist(), high.tolist(), strict=True)
    ]
    cells = [
        (n, *(f"{a:.3f} / {b:.3f}" for a, b in zip(*pair, strict=True)))
        for n, pair in enumerate(zip(low, high, strict=True), 1)
    ]
    return False, {"shapes": listed}, (["mode", *names], cells)


def _label(bands: Bands, args: argparse.Namespace) -> str:
    return f"{'guaranteed' if bands.guaranteed else 'estimate'} ({args.method})"
