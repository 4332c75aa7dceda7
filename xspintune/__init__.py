"""Invariant spin field and amplitude-dependent spin tune of xsuite lines."""

from .errors import SpinError, SpinWarning
from .lattice.elements import SpinRotator, element_classes

__all__ = ["SpinError", "SpinRotator", "SpinWarning", "element_classes"]
