"""Spins through an energy ramp."""

from .energy_ramp import ramp
