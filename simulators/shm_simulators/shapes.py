"""What a simulation needs of a structure."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from shm_service.arrays import Floats

if TYPE_CHECKING:
    from shm_simulators.beam import BeamModes


@dataclass(frozen=True, slots=True, eq=False)
class Shapes:
    """Modes of unit modal mass. Each keeps its place and its sign as the condition changes."""

    frequencies_hz: Floats
    at_sensors: Floats  # sensors by modes
    wind_forces: Floats  # patches by modes: the modal force of a unit of wind on each patch
    deck: "BeamModes | None" = None  # where traffic runs
    participation: Floats | None = None  # axes by modes: the mass that the ground's motion drives
