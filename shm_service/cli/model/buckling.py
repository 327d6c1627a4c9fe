"""shm model buckling MODEL"""

import argparse

from shm_service.cli import options
from shm_service.cli.model import common
from shm_service.cli.model.draw import draw_shapes
from shm_service.cli.output import print_json, print_table, warn
from shm_service.errors import InputError
from shm_service.fe.cable import Cable
from shm_service.fe.eigen import buckling_modes
from shm_service.fe.frame import Frame
from shm_service.fe.model import Model
from shm_service.text import quantity


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_count(parser, 6)
    common.add_plot(parser)
    options.add_json(parser)


def run(model: Model, args: argparse.Namespace) -> None:
    if isinstance(model, Cable):
        raise InputError("a cable is in tension, and does not buckle")
    factors, shapes = buckling_modes(model.elastic, model.known_geometric, args.count)
    stands = not len(factors) or factors[0] > 1
    if not stands:
        warn(
            f"the known loads are past buckling, which comes at {factors[0]:.3g} times their value"
        )
    placed = not isinstance(model, Frame) or model.loads_are_placed
    unknown = (
        list(zip(model.unknown_loads, model.buckling_loads, strict=True))
        if stands and placed
        else []
    )
    subject = "the known loads"
    if len(unknown) == 1 and not model.known_geometric.nnz:
        # Its only load has no value, so the factors are on one unit of it.
        load, (low, high) = unknown[0]
        sign = 1 if high < -0.999 * low else -1
        factors, shapes = buckling_modes(model.elastic, sign * model.unit_geometric[0], args.count)
        subject = f"{load.id} = {sign} {load.unit}"
    if isinstance(model, Frame):
        if any(member.type == "truss" for member in model.definition.members):
            warn("truss bars stay straight here, so check each for its own buckling")
        errors = [
            model.with_loads({load.id: end}).buckling_error(1.0)
            for load, ends in unknown
            for end in ends
            if common.finite(end)
        ]
        if len(factors) and model.known_geometric.nnz:
            errors.append(model.buckling_error(factors[0]))
        if max(errors, default=0.0) > 0.01:
            warn("the mesh may overstate the buckling load by over 1 %; use more elements")
    if args.plot:
        titles = [f"buckling mode {n}: factor {factor:.4g}" for n, factor in enumerate(factors, 1)]
        draw_shapes(args.plot, model, shapes, titles)
    if args.json:
        loads = [
            {
                "id": load.id,
                "unit": load.unit,
                "negative": common.finite(low),
                "positive": common.finite(high),
            }
            for load, (low, high) in unknown
        ]
        print_json({"factors": factors.tolist(), "factors_on": subject, "estimated_loads": loads})
        return
    if len(factors):
        print_table(
            ["mode", f"factor on {subject}"],
            [(n, f"{c:.6g}") for n, c in enumerate(factors, 1)],
        )
    else:
        print(
            "No multiple of the known loads buckles it."
            if model.known_geometric.nnz
            else "No known load compresses it."
        )
    for load, ends in unknown:
        values = " or ".join(quantity(end, load.unit) for end in ends if common.finite(end))
        print(
            f"Load {load.id!r} alone "
            + (f"buckles it at {values}." if values else "never buckles it.")
        )
