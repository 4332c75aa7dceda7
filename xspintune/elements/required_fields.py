"""What a spin correction needs of xtrack's classes.

The C code takes a field that a class lacks for zero, so a renamed one would go unnoticed.
"""

from typing import Any

from .. import _xtrack

_PLACEMENT = (
    "shift_x shift_y shift_s rot_x_rad rot_y_rad rot_s_rad rot_s_rad_no_frame rot_shift_anchor"
)
_KICKS = f"length knl[] ksl[] num_multipole_kicks radiation_flag {_PLACEMENT}"
_BODY = f"integrator delta_taper {_KICKS}"
_EDGES = "edge_entry_active edge_exit_active"
_FACES = (
    "edge_entry_model edge_entry_angle edge_entry_angle_fdown edge_entry_hgap edge_entry_fint "
    "edge_exit_model edge_exit_angle edge_exit_angle_fdown edge_exit_hgap edge_exit_fint"
)
_FRINGE = "half_gap fringe_integral"
_RELATIVE = "knl_rel[] ksl_rel[]"
_STRAIGHT = f"model main_is_skew {_RELATIVE} {_EDGES} {_BODY}"
_CURVED = f"k0 k1 k2 h angle model {_FACES} {_EDGES} {_BODY}"
_CAVITY = f"length model integrator {_PLACEMENT}"
_SLICE = "_parent weight slice_offset delta_taper radiation_flag"

# The fields that are read of each class, with [] on arrays.
FIELDS = {
    "Bend": f"{_RELATIVE} {_CURVED}",
    "RBend": f"length_straight rbend_model rbend_angle_diff {_RELATIVE} {_CURVED}",
    "Magnet": f"k3 k0s k1s k2s k3s {_CURVED}",
    "Quadrupole": f"k1 k1s {_STRAIGHT}",
    "Sextupole": f"k2 k2s {_STRAIGHT}",
    "Octupole": f"k3 k3s {_STRAIGHT}",
    "Multipole": f"hxl isthick model main_order main_is_skew {_RELATIVE} {_BODY}",
    "SimpleThinBend": "hxl length knl[]",
    "SimpleThinQuadrupole": "knl[]",
    "DipoleEdge": f"k hgap fint model side delta_taper {_PLACEMENT}",
    "MagnetEdge": f"model is_exit length kn[] ks[] knl[] ksl[] {_FRINGE} {_PLACEMENT}",
    "MultipoleEdge": f"is_exit kn[] ks[] {_PLACEMENT}",
    "Cavity": _CAVITY,
    "CrabCavity": _CAVITY,
    "RFMultipole": f"knl[] ksl[] {_PLACEMENT}",
    "UniformSolenoid": f"ks x0 y0 {_EDGES} {_BODY}",
    "VariableSolenoid": f"ks_profile[] x0 y0 {_BODY}",
    "Solenoid": f"ks mult_shift_x mult_shift_y {_KICKS}",
}


def missing_fields(cls: Any, whole: Any) -> list[str]:
    """What this xtrack lacks for `cls`, which is the class `whole` or that of its slices."""
    missing = _missing(whole, FIELDS[whole.__name__])
    if cls is not whole:
        missing += _missing(cls, _SLICE)
        if _xtrack.c_fields(cls)[0].get("_parent"):
            missing.append("_parent in its first place")
    return missing


def _missing(cls: Any, needed: str) -> list[str]:
    numbers, arrays = _xtrack.c_fields(cls)
    present = {*numbers, *(f"{name}[]" for name in arrays)}
    return [name.removesuffix("[]") for name in needed.split() if name not in present]
