"""Radiative polarization: the Derbenev-Kondratenko formula over a beam, and ∂n/∂δ on one torus."""

from .derivative import dn_ddelta
from .equilibrium import RadiativePolarization
from .polarization import derbenev_kondratenko
from .scan import radiative_scan
from .sources import depolarization_sources
