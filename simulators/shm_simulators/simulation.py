"""Running a scenario: sensor samples in steps, each with the truth behind it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_service.arrays import Floats
from shm_service.dynamics import accelerometer_gain
from shm_service.errors import InputError
from shm_simulators.beam import BarChain
from shm_simulators.excitation import TrafficLoad, WindLoad
from shm_simulators.framework import BarFramework
from shm_simulators.oscillators import Oscillators
from shm_simulators.panel import NavierPanel
from shm_simulators.scenario import Condition, Scenario

STEP_SAMPLES = 2000  # the condition is held for this long
_BANDWIDTH = 0.42  # of the rate; an ideal anti-alias filter removes the modes above it
_MAX_MODES = 40


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Step:
    time_s: float  # from the scenario's start
    samples: Floats
    temperature_c: float
    truth: dict[str, Any] | None  # None if it is as in the step before


class Simulation:
    def __init__(self, scenario: Scenario, seed: int | None = None) -> None:
        self.scenario, self.seed = scenario, scenario.seed if seed is None else seed
        self.fs_hz, self.channels = scenario.sensors.fs_hz, tuple(scenario.sensors.at_m)
        self.samples = round(scenario.duration_s * self.fs_hz)
        self._rng = rng = np.random.default_rng(self.seed)
        self._body = _body(scenario, rng)
        self._gains = 1 + rng.normal(0, scenario.sensors.gain_scatter, len(self.channels))
        first = self._body.shapes(scenario.condition(0), _MAX_MODES, scenario.sensors)
        frequencies_hz, self._patches = first.frequencies_hz, len(first.wind_forces)
        self._count = int(np.count_nonzero(frequencies_hz < _BANDWIDTH * self.fs_hz))
        if not self._count:
            raise InputError(
                f"sensors.fs_hz = {self.fs_hz:g} is too low for the first mode, at "
                f"{frequencies_hz[0]:.4g} Hz; raise it"
            )
        for event in scenario.timeline:  # refuse buckling now, not an hour into the run
            self._body.shapes(scenario.condition(event.at_s), 1, scenario.sensors)

    def steps(self, *, endless: bool = False) -> Iterator[Step]:
        """Yield the scenario, once. An endless run stays in the timeline's last condition."""
        scenario, sensors, rng = self.scenario, self.scenario.sensors, self._rng
        sources: list[WindLoad | TrafficLoad] = []
        if scenario.wind:
            sources.append(WindLoad(scenario.wind, self._patches, self.fs_hz, rng))
        if scenario.traffic:
            sources.append(TrafficLoad(scenario.traffic, rng))
        oscillators, damping = Oscillators(self._count, self.fs_hz), scenario.body.damping_ratio
        breaks = [round(event.at_s * self.fs_hz) for event in scenario.timeline] + [self.samples]
        start, held = 0, None
        while endless or start < self.samples:
            stop = min([start + STEP_SAMPLES, *(at for at in breaks if at > start)])
            times_s = np.arange(start, stop) / self.fs_hz
            condition, truth = scenario.condition((start + stop) / 2 / self.fs_hz), None
            if condition != held:
                held, modes = condition, self._body.shapes(condition, self._count, sensors)
                shapes = modes.at_sensors
                truth = self._truth(times_s[0], condition, modes.frequencies_hz, shapes)
            poles = 2 * np.pi * modes.frequencies_hz * (-damping + 1j * np.sqrt(1 - damping**2))
            # A decaying motion has a complex frequency.
            response = accelerometer_gain(
                poles / (2j * np.pi), sensors.natural_hz or 2 * self.fs_hz, sensors.damping_ratio
            )
            forces = np.sum([source.forces(modes, times_s) for source in sources], axis=0)
            samples = oscillators.accelerations(poles, forces, response) @ shapes.T * self._gains
            samples += rng.normal(0, sensors.noise_m_s2, samples.shape)
            yield Step(
                time_s=float(times_s[0]),
                samples=np.clip(samples, -sensors.range_m_s2, sensors.range_m_s2),
                temperature_c=condition.temperature_c,
                truth=truth,
            )
            start = stop

    def _truth(
        self, time_s: float, condition: Condition, frequencies_hz: Floats, shapes: Floats
    ) -> dict[str, Any]:
        return {
            "time_s": float(time_s),
            "temperature_c": condition.temperature_c,
            "axial_force_n": condition.axial_force_n,
            "force_n": condition.force_n,
            "nx_n_m": condition.nx_n_m,
            "ny_n_m": condition.ny_n_m,
            "damage": [damage.model_dump(exclude_unset=True) for damage in condition.damage],
            "damping_ratio": self.scenario.body.damping_ratio,
            "frequencies_hz": frequencies_hz.tolist(),
            "shapes": (shapes / (np.abs(shapes).max(axis=0) + 1e-300)).T.round(5).tolist(),
        }


def _body(scenario: Scenario, rng: np.random.Generator) -> BarChain | BarFramework | NavierPanel:
    if scenario.beam:
        return BarChain(scenario.beam, rng)
    if scenario.frame:
        return BarFramework(scenario.frame, rng)
    assert scenario.panel
    return NavierPanel(scenario.panel, scenario.condition(0))
