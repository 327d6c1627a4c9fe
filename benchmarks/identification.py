"""Detection rate, accuracy and cost of the default identification on random structures."""

import argparse
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.optimize import linear_sum_assignment

from random_structures import random_case
from shm_service import identify


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--duration-s", type=float, default=600)
    args = parser.parse_args()

    total = invented = tones = tones_kept = tones_listed = from_noise = 0
    errors, seconds = [], []
    for seed in range(args.seed, args.seed + args.structures):
        case = random_case(seed, args.duration_s)
        start = time.process_time()
        result = identify(case.samples, case.fs_hz)
        seconds.append(time.process_time() - start)
        found = np.array([mode.frequency_hz for mode in result.modes])
        gap = np.abs(found[:, None] / case.frequencies_hz - 1)
        pairs = zip(*linear_sum_assignment(np.minimum(gap, 0.1)), strict=True)
        pairs = [(i, j) for i, j in pairs if gap[i, j] < 0.015]
        total += len(case.frequencies_hz)
        invented += len(found) - len(pairs)
        for i, j in pairs:
            mode = result.modes[i]
            sigmas = abs(mode.frequency_hz - case.frequencies_hz[j]) / mode.frequency_sd_hz
            errors.append((gap[i, j], abs(mode.damping_ratio / case.damping[j] - 1), sigmas))
        if case.tone_hz:
            tones += 1
            tones_kept += any(abs(f / case.tone_hz - 1) < 0.005 for f in found)
            tones_listed += any(abs(f / case.tone_hz - 1) < 0.005 for f in result.harmonics_hz)
        noise = identify(np.random.default_rng(seed).standard_normal(case.samples.shape), 100)
        from_noise += len(noise.modes)

    frequency, damping, sigmas = np.array(errors).T
    print(f"modes found within 1.5 %: {len(errors)} of {total} ({len(errors) / total:.1%})")
    print(f"modes invented: {invented}; in as many records of pure noise: {from_noise}")
    print(f"tones: {tones}; listed as harmonics: {tones_listed}; kept as modes: {tones_kept}")
    print(f"median error: frequency {np.median(frequency):.3%}, damping {np.median(damping):.1%}")
    print(f"95 % intervals that hold the true frequency: {np.mean(sigmas < 1.96):.1%}")
    print(f"median CPU time a record: {1000 * np.median(seconds):.0f} ms")


if __name__ == "__main__":
    main()
