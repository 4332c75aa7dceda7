"""Invariant spin field and amplitude-dependent spin tune of xsuite lines."""

from . import plot
from .errors import (
    ConvergenceWarning,
    LineChangedError,
    ParticleLostError,
    SpinError,
    SpinTransportWarning,
    SpinWarning,
    TorusError,
)
from .field.closed_orbit import closed_orbit_spin
from .field.compute import spin_field
from .field.locate import locate_particles
from .field.model import single_resonance_model
from .field.result import SpinField
from .lattice.elements import SpinRotator, element_classes
from .lattice.loading import load
from .lattice.rings import hera_like_ring, yokoya_ring
from .lattice.snakes import insert_snake
from .lattice.transport import (
    check_spin_transport,
    complete_spin_transport,
    declare_spin_transparent,
)
from .studies.around import around_ring, field_at
from .studies.scan import scan

__version__ = "0.1.0"
