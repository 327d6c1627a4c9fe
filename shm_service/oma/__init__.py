"""Operational modal analysis: arrays in, modes out."""

from shm_service.oma.automatic import identify
from shm_service.oma.result import Identification, Mode

__all__ = ["Identification", "Mode", "identify"]
