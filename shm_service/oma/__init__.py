"""Operational modal analysis: arrays in, modes out."""

from shm_service.oma.methods import METHODS, identify
from shm_service.oma.result import Identification, Mode
from shm_service.oma.roving import merge_setups

__all__ = ["METHODS", "Identification", "Mode", "identify", "merge_setups"]
