"""How often the field recipe places a loss, and how often it cries wolf, from accelerations.

Each trial builds another bridge or beam that differs from its model, learns a baseline, and judges
single blocks of ten windows. An alarm needs three such blocks in a row.
"""

import argparse
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from shm_service import examples, identify
from shm_service.diagnosis.baseline import Baseline, Observation
from shm_service.diagnosis.damage import Locator
from shm_service.diagnosis.tracking import Tracker
from shm_service.fe.kinds import read_model
from shm_service.toml_file import read_toml
from shm_simulators.scenario import Damage, Event, Scenario
from shm_simulators.simulation import Simulation

WINDOW_S, BASELINE, BLOCK, HEALTHY_BLOCKS = 60, 40, 10, 3
LOSSES = (0.1, 0.2, 0.2, 0.2, 0.4)


def trial(name, seed):
    rng = np.random.default_rng(seed)
    frame = read_model(examples.model(name))
    places = rng.integers(len(frame.elements), size=len(LOSSES))
    first = BASELINE + HEALTHY_BLOCKS * BLOCK
    timeline, whole = [], Damage(from_m=0, to_m=frame.elements[-1].end_m[0], loss=0)
    for window in range(0, first + BLOCK * len(LOSSES), BLOCK):
        timeline.append(Event(at_s=window * WINDOW_S, temperature_c=rng.uniform(5, 25)))
        if window >= first:
            case = (window - first) // BLOCK
            element = frame.elements[places[case]]
            damage = Damage(from_m=element.start_m[0], to_m=element.end_m[0], loss=LOSSES[case])
            timeline += [Event(at_s=window * WINDOW_S, damage=d) for d in (whole, damage)]
    scenario = read_toml(examples.scenario(name), Scenario).model_copy(
        update={"timeline": timeline, "duration_s": (first + BLOCK * len(LOSSES)) * WINDOW_S}
    )
    simulation, tracker = Simulation(scenario, seed), Tracker()
    samples = np.concatenate([step.samples for step in simulation.steps()])
    windows = samples.reshape(-1, round(WINDOW_S * simulation.fs_hz), samples.shape[1])

    def observe(window):
        modes = tracker.name(identify(window, simulation.fs_hz), simulation.channels)
        return Observation.of(modes, simulation.channels, [])

    seen = [observe(window) for window in windows]
    locator = Locator(frame, Baseline(window_s=WINDOW_S, observations=seen[:BASELINE]))
    results = [
        locator.assess(seen[i : i + BLOCK], WINDOW_S) for i in range(BASELINE, len(seen), BLOCK)
    ]
    rows = [("healthy", result.verdict, None) for result in results[:HEALTHY_BLOCKS]]
    for result, place, loss in zip(results[HEALTHY_BLOCKS:], places, LOSSES, strict=True):
        verdict, error = result.verdict, None
        if result.candidates:
            best = result.candidates[0]
            near = abs(result.elements.index(best) - place) <= 1
            verdict, error = (
                ("within one element", abs(best.loss - loss)) if near else ("misplaced", None)
            )
        rows.append((f"{loss:.0%} loss", verdict, error))

    gains = np.ones(samples.shape[1])
    gains[rng.integers(len(gains))] = 1.05
    block = [observe(window * gains) for window in windows[BASELINE : BASELINE + BLOCK]]
    return [*rows, ("5 % gain error", locator.assess(block, WINDOW_S).verdict, None)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.structures)
    for name in ("bridge", "beam"):
        with ProcessPoolExecutor() as pool:
            rows = [row for rows in pool.map(trial, [name] * len(seeds), seeds) for row in rows]
        for case in dict.fromkeys(row[0] for row in rows):
            verdicts = Counter(verdict for label, verdict, _ in rows if label == case)
            errors = [error for label, _, error in rows if label == case and error is not None]
            sizing = f"; median error {100 * np.median(errors):.0f} points" if errors else ""
            print(f"{name}, {case}: {dict(verdicts.most_common())}{sizing}")


if __name__ == "__main__":
    main()
