"""Model files and messages for the tests."""

import json
from pathlib import Path

import numpy as np

from random_structures import response, sine_shapes
from shm_service.fe.frame import Frame
from shm_service.fe.model_file import FrameFile

START_S = 1_766_000_400  # a multiple of 600
FREQUENCIES_HZ = (3.1, 7.7, 14.2)


def cases(name):
    return json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text())


def frame(nodes, members, supports, *, e, density, area, inertia, elements=1, loads=(), sensors=()):
    return Frame(
        FrameFile.model_validate(
            {
                "kind": "frame2d",
                "materials": {"m": {"E": e, "density": density}},
                "sections": {"s": {"A": area, "I": inertia}},
                "nodes": nodes,
                "supports": supports,
                "members": [
                    {
                        "id": f"{a}-{b}",
                        "nodes": [a, b],
                        "material": "m",
                        "section": "s",
                        "elements": elements,
                    }
                    for a, b in members
                ],
                "loads": list(loads),
                "sensors": list(sensors),
            }
        )
    )


def reference_frame(name, loads=()):
    """The column or the portal of Rojas Flores (2004). A load is (node, newtons or None)."""
    model = cases("loads")["models"][name]
    return frame(
        model["nodes_xy_m"],
        [(str(a), str(b)) for a, b in model["elements"]],
        {node: [d.removeprefix("u") for d in held] for node, held in model["fixed"].items()},
        e=model["e_pa"],
        density=model["density_kg_m3"],
        area=model["area_m2"],
        inertia=model["inertia_m4"],
        loads=[
            {"id": f"p{node}", "node": str(node), "direction": "y"}
            | ({"estimate": True} if value is None else {"value": value})
            for node, value in loads
        ],
    )


def vibration(duration_s, fs_hz=50, channels=4, seed=0):
    rng = np.random.default_rng(seed)
    return response(rng, FREQUENCIES_HZ, [0.01] * 3, sine_shapes(3, channels), fs_hz, duration_s)


def messages(samples, names, *, fs_hz=50, start_s=START_S, size=250, topic="shm/s/accel/d"):
    return [
        (
            topic,
            {
                "t0": start_s + first / fs_hz,
                "fs": fs_hz,
                "channels": dict(zip(names, samples[first : first + size].T.tolist(), strict=True)),
            },
        )
        for first in range(0, len(samples), size)
    ]
