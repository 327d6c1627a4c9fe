"""How weather and use spread over a structure."""

import numpy as np

from shm_service.arrays import Floats
from shm_simulators.scenario import Condition
from shm_simulators.structures import Skeleton
from shm_simulators.weather import Spells


class Fields:
    """A place is a share from 0, on the side of the morning sun, to 1, on the evening's."""

    def __init__(self, structure: Skeleton, places: Floats, rng: np.random.Generator) -> None:
        self._structure, self._places = structure, places
        frost = np.exp(structure.frost_scatter * Spells(rng.spawn(1)[0], 0.4, 2)(places))
        self._frost = structure.frost_stiffening * frost / frost.mean()

    def stiffness(self, condition: Condition) -> Floats:
        """Return what the weather multiplies the stiffness by, at each place."""
        morning_c, evening_c = condition.sun_c
        sun_c = morning_c * (1 - self._places) ** 2 + evening_c * self._places**2
        # The stiffness rises from 0 C on, steeply at first, as ice forms in surfacing and soil.
        frozen = -np.expm1(np.minimum(condition.temperature_c + sun_c, 0) / 4)
        warmth = self._structure.warmth(condition) + self._structure.stiffness_per_c * sun_c
        return warmth * (1 + self._frost * frozen)


def laden(condition: Condition, places: Floats) -> Floats:
    """Return what the live load multiplies the mass by, at each place."""
    return 1 + np.interp(places, [0, 1], condition.live_mass_ratios)
