"""The structure in motion: its loads and oscillators, carried from one step to the next."""

import copy
from collections.abc import Sequence

import numpy as np

from shm_service.arrays import Complexes, Floats
from shm_service.dynamics import accelerometer_gain
from shm_simulators.excitation import Quake, TrafficLoad, WindLoad, machine_force_n
from shm_simulators.oscillators import Oscillators
from shm_simulators.scenario import Scenario, Sensors
from shm_simulators.shapes import Shapes


def probes(scenario: Scenario) -> Sensors:
    """Return all the places at which shapes are needed.

    They are the sensors, then the direction that each fault turns a sensor to, then the machines.
    """
    sensors, axes = scenario.sensors, scenario.axes
    places = [(at_m, sensors.directions.get(name, axes[-1])) for name, at_m in sensors.at_m.items()]
    for fault in scenario.faults:
        at_m, axis = places[list(sensors.at_m).index(fault.channel) if fault.channel else 0]
        places.append((at_m, fault.towards or axes[(axes.index(axis) + 1) % len(axes)]))
    places += [(machine.at_m, machine.direction or axes[-1]) for machine in scenario.machines]
    names = [*sensors.at_m, *(f" {i}" for i in range(len(places) - len(sensors.at_m)))]
    at_m_by_name, directions = (
        dict(zip(names, part, strict=True)) for part in zip(*places, strict=True)
    )
    return sensors.model_copy(update={"at_m": at_m_by_name, "directions": directions})


class Motion:
    def __init__(
        self,
        scenario: Scenario,
        first: Shapes,
        softening: Floats,
        quakes: Sequence[Quake],
        start_s: float,
        rng: np.random.Generator,
    ) -> None:
        """`softening` holds each mode's loss of frequency for a tenfold level of vibration."""
        self._scenario, self._softening, self._quakes = scenario, softening, quakes
        self._axes = np.array(list(probes(scenario).directions.values()))
        fs_hz, wind, traffic = scenario.sensors.fs_hz, scenario.wind, scenario.traffic
        self._wind = WindLoad(wind, len(first.wind_forces), fs_hz, rng) if wind else None
        self.traffic = TrafficLoad(traffic, start_s, rng) if traffic else None
        self._oscillators = Oscillators(len(softening), fs_hz)

    def advance(self, shapes: Shapes, times_s: Floats, wind_level: float) -> tuple[Floats, Floats]:
        """Return the acceleration at each probe, and the frequencies that the modes rang at."""
        scenario, at_probes = self._scenario, shapes.at_sensors
        forces = np.zeros((len(times_s), len(self._softening)))
        ground = np.zeros((len(times_s), len(at_probes)))
        if self._wind:
            forces += wind_level * self._wind.forces(shapes, times_s)
        if self.traffic:
            forces += self.traffic.forces(shapes, times_s)
        for row, machine in enumerate(scenario.machines, -len(scenario.machines)):
            force_n = machine_force_n(machine, times_s, scenario.sensors.fs_hz)
            forces += np.outer(force_n, at_probes[row])
        for quake in self._quakes:
            if (shaking := quake.ground_m_s2(times_s)).any():
                assert shapes.participation is not None  # a panel has no earthquake
                axis = quake.direction or scenario.axes[0]
                forces -= np.outer(shaking, shapes.participation[scenario.axes.index(axis)])
                ground += np.outer(shaking, self._axes == axis)

        frequencies_hz = shapes.frequencies_hz
        if self._softening.any():
            trial = self._ring(copy.copy(self._oscillators), frequencies_hz, forces)
            level_m_s2 = np.std(trial @ at_probes[: len(scenario.sensors.at_m)].T)
            decades = np.log10(1 + level_m_s2 / scenario.body.softening_from_m_s2)
            frequencies_hz = frequencies_hz * (1 - self._softening) ** decades
        modal = self._ring(self._oscillators, frequencies_hz, forces)
        return modal @ at_probes.T + ground, frequencies_hz

    def _ring(self, oscillators: Oscillators, frequencies_hz: Floats, forces: Floats) -> Floats:
        sensors, damping = self._scenario.sensors, self._scenario.body.damping_ratio
        poles: Complexes = 2 * np.pi * frequencies_hz * (-damping + 1j * np.sqrt(1 - damping**2))
        # A decaying motion has a complex frequency.
        response = accelerometer_gain(
            poles / (2j * np.pi), sensors.natural_hz or 2 * sensors.fs_hz, sensors.damping_ratio
        )
        # A mode that has stiffened past half the rate is filtered out, and must not fold back.
        response = response * (frequencies_hz < sensors.fs_hz / 2)
        return oscillators.accelerations(poles, forces, response)
