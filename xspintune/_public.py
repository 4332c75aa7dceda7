"""The public names, which the package imports on the first use of one."""

from . import plot
from .built_in_rings import hera_like_ring, yokoya_ring
from .elements import HelicalDipole, SpinRotator, element_classes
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
from .field.particle_actions import locate_particles
from .field.resonance_model import single_resonance_model
from .field.solve import spin_field
from .field.spin_field import SpinField
from .readers import load
from .snakes.helical import insert_helical_snake
from .snakes.insertion import insert_snake
from .snakes.solenoid import insert_solenoid_snake
from .studies.around import around_ring, field_at
from .studies.beams import BeamPolarization, actions, align_spins, beam_polarization, spin_action
from .studies.electrons import (
    RadiativePolarization,
    depolarization_sources,
    derbenev_kondratenko,
    dn_ddelta,
    radiative_scan,
)
from .studies.matching import TargetPolarizationLimit, TargetSpinTune
from .studies.ramp import ramp
from .studies.resonances import (
    froissart_stora,
    jump_strengths,
    nearest_resonances,
    resonance_strengths,
)
from .studies.scan import scan
from .studies.snake_schemes import apply_snake_scheme, optimize_snakes
from .studies.stroboscopic import StroboscopicAverage, stroboscopic_average
from .transport import check_spin_transport, complete_spin_transport, declare_spin_transparent

__all__ = [
    "BeamPolarization",
    "ConvergenceWarning",
    "HelicalDipole",
    "LineChangedError",
    "ParticleLostError",
    "RadiativePolarization",
    "SpinError",
    "SpinField",
    "SpinRotator",
    "SpinTransportWarning",
    "SpinWarning",
    "StroboscopicAverage",
    "TargetPolarizationLimit",
    "TargetSpinTune",
    "TorusError",
    "actions",
    "align_spins",
    "apply_snake_scheme",
    "around_ring",
    "beam_polarization",
    "check_spin_transport",
    "closed_orbit_spin",
    "complete_spin_transport",
    "declare_spin_transparent",
    "depolarization_sources",
    "derbenev_kondratenko",
    "dn_ddelta",
    "element_classes",
    "field_at",
    "froissart_stora",
    "hera_like_ring",
    "insert_helical_snake",
    "insert_snake",
    "insert_solenoid_snake",
    "jump_strengths",
    "load",
    "locate_particles",
    "nearest_resonances",
    "optimize_snakes",
    "plot",
    "radiative_scan",
    "ramp",
    "resonance_strengths",
    "scan",
    "single_resonance_model",
    "spin_action",
    "spin_field",
    "stroboscopic_average",
    "yokoya_ring",
]
