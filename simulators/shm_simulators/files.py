"""Writing a simulation to disk, with its truth beside it."""

import csv
import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from shm_service.errors import InputError
from shm_service.text import spreadsheet_text
from shm_simulators.simulation import Simulation, Step


def write_files(simulation: Simulation, steps: Iterable[Step], path: Path) -> Path:
    """Write NPY or CSV step by step, and return the truth file's path."""
    writers = {".npy": _write_npy, ".csv": _write_csv}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path}: give the file the ending .csv or .npy")
    states = []

    def noting_truth() -> Iterator[Step]:
        for step in steps:
            if step.truth:
                states.append(step.truth)
            yield step

    writers[path.suffix.lower()](simulation, noting_truth(), path)
    truth = {
        "version": 1,
        "structure": simulation.scenario.structure,
        "seed": simulation.seed,
        "fs_hz": simulation.fs_hz,
        "channels": simulation.channels,
        "states": states,
    }
    truth_path = path.with_suffix(".truth.json")
    truth_path.write_text(json.dumps(truth) + "\n")
    return truth_path


def _write_npy(simulation: Simulation, steps: Iterable[Step], path: Path) -> None:
    shape = simulation.samples, len(simulation.channels)
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for step in steps:
            file.write(step.samples.astype("<f8").tobytes())


def _write_csv(simulation: Simulation, steps: Iterable[Step], path: Path) -> None:
    formats = ["%.6f"] + ["%.7g"] * len(simulation.channels)
    with path.open("w", newline="", encoding="utf-8") as file:
        names = map(spreadsheet_text, simulation.channels)
        csv.writer(file, lineterminator="\n").writerow(["time_s", *names])
        for step in steps:
            times_s = step.time_s + np.arange(len(step.samples)) / simulation.fs_hz
            np.savetxt(file, np.column_stack([times_s, step.samples]), formats, ",")
