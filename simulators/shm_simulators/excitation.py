"""What shakes the structure. Each source gives modal forces, samples by modes, step after step."""

import numpy as np
from scipy.signal import lfilter

from shm_service.arrays import Floats
from shm_simulators.scenario import Traffic, Wind
from shm_simulators.shapes import Shapes

_GUST_S, _GUST_SWING = 60.0, 0.3
_ROUGHNESS = 0.05  # the fluctuating part of a wheel load


class _Drift:
    """Unit-variance noise through a first-order low-pass."""

    def __init__(
        self, rng: np.random.Generator, width: int, corner_hz: float, fs_hz: float
    ) -> None:
        self._rng, self._memory = rng, np.exp(-2 * np.pi * corner_hz / fs_hz)
        self._state = self._memory * rng.standard_normal((1, width))

    def next(self, count: int) -> Floats:
        white = self._rng.standard_normal((count, self._state.shape[1]))
        gain = np.sqrt(1 - self._memory**2)
        values, self._state = lfilter([gain], [1, -self._memory], white, axis=0, zi=self._state)
        return values


class WindLoad:
    """Independent pressure on each patch, swelling and fading with the gusts."""

    def __init__(self, wind: Wind, patches: int, fs_hz: float, rng: np.random.Generator) -> None:
        self._wind = wind
        self._pressure = _Drift(rng, patches, wind.corner_hz, fs_hz)
        self._gust = _Drift(rng, 1, 1 / (2 * np.pi * _GUST_S), fs_hz)

    def forces(self, shapes: Shapes, times_s: Floats) -> Floats:
        level = self._wind.rms_n_m * np.exp(_GUST_SWING * self._gust.next(len(times_s)))
        return level * (self._pressure.next(len(times_s)) @ shapes.wind_forces)


class TrafficLoad:
    """Point loads that arrive at random and cross either way. Their mass is left out."""

    def __init__(self, traffic: Traffic, rng: np.random.Generator) -> None:
        self._traffic, self._rng = traffic, rng
        self._next_s = self._headway_s()
        self._vehicles: list[tuple[float, float, float, bool]] = []

    def forces(self, shapes: Shapes, times_s: Floats) -> Floats:
        modes = shapes.deck
        assert modes  # a scenario allows traffic only on a beam
        rng, length_m = self._rng, modes.joints_m[-1]
        while self._next_s <= times_s[-1]:
            speed = self._traffic.speed_m_s * rng.uniform(0.7, 1.3)
            weight = self._traffic.weight_n * rng.lognormal(0, 0.5)
            self._vehicles.append((self._next_s, speed, weight, rng.random() < 0.5))
            self._next_s += self._headway_s()
        forces = np.zeros((len(times_s), len(modes.frequencies_hz)))
        for entry_s, speed, weight, backwards in self._vehicles:
            gone_m = (times_s - entry_s) * speed
            on = (gone_m >= 0) & (gone_m <= length_m)
            load = weight * (1 + _ROUGHNESS * rng.standard_normal((on.sum(), 1)))
            forces[on] -= load * modes.at(length_m - gone_m[on] if backwards else gone_m[on])
        self._vehicles = [v for v in self._vehicles if (times_s[-1] - v[0]) * v[1] < length_m]
        return forces

    def _headway_s(self) -> float:
        return self._rng.exponential(60 / self._traffic.vehicles_per_minute)
