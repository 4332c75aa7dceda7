"""Radiative polarization: ∂n/∂δ at finite amplitude, and the Derbenev-Kondratenko formula."""

from .derivative import dn_ddelta
from .polarization import RadiativePolarization, derbenev_kondratenko

__all__ = ["RadiativePolarization", "derbenev_kondratenko", "dn_ddelta"]
