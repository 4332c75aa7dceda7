"""These are our beam elements. Importing them makes them and the kernel cache known to xsuite."""

from .. import _xtrack
from .compatibility import require_correctable, warn_of_missing_internals
from .correction import SpinCorrection
from .helical_dipole import HelicalDipole, ThickSliceHelicalDipole
from .rotator import SpinRotator
from .tracker_cache import serve_from_cache

element_classes: tuple[type, ...] = (
    SpinRotator,
    SpinCorrection,
    HelicalDipole,
    ThickSliceHelicalDipole,
)

serve_from_cache(element_classes, require_correctable)
warn_of_missing_internals()
_xtrack.register_classes(element_classes)
