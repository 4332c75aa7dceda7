"""What each of Bmad's classes is in the lattice model."""

import math
import re
from collections.abc import Callable

from .definitions import MULTIPOLE_TERM
from .magnets import MISALIGNMENTS, ORDERS, Body, bend, placement, straight_magnet, thin_multipole
from .reading import FIELD_MAPS, Reading
from .values import ONE, Value
from .vocabulary import BENDS, LIMITS

_MEGA = 1e6
# In m, for the side of an aperture that has no limit. It is where Bmad gives a particle up.
_NO_LIMIT = 1e3
# How far a cavity on absolute time may be from a harmonic, relative to its frequency. It is what
# twelve digits allow, and moves the energy by less than 1e-7 unless the ring is near transition.
_ON_HARMONIC = 1e-11
_DEVICES = ("monitor", "instrument", "pipe", "rcollimator", "ecollimator", "pickup")
_MARKERS = ("marker", "fork", "photon_fork", "fiducial", "floor_shift", "fixer")
# The classes that cannot be modelled, but are drifts as long as all of these are zero.
_IDLE_WITHOUT = {
    "elseparator": ("voltage", "e_field"),
    "wiggler": ("b_max",),
    "undulator": ("b_max",),
    "sad_mult": ("ks", "bs_field"),
    "ac_kicker": (),
    "lcavity": ("voltage", "gradient", "voltage_err", "gradient_err", "ks", "bs_field"),
    "beambeam": ("ks", "bs_field"),
}
_ANY_FIELD = re.compile(rf"(bl_)?[hv]kick|[ab]\d+_elec|{MULTIPOLE_TERM.pattern}")
_MATCH_SHIFTS = (
    "delta_time",
    *(f"{n}{end}" for n in ("x", "px", "y", "py", "z", "pz") for end in "01"),
)
_MOMENTUM_APERTURES = [f"{name}_aperture_width2" for name in ("px", "py", "z", "pz")]


def body_of(element: Reading, circumference: float) -> Body:
    if element.kind in ("rfcavity", "crab_cavity"):
        return _cavity(element, circumference)
    return _CONVERTERS.get(element.kind, _unmodelled)(element)


def _ignore_all(element: Reading) -> None:
    element.ignore(*element.element.settings)


def _drift(element: Reading) -> Body:
    element.ignore("tilt", *MISALIGNMENTS)
    return Body("drift", {"l": element["l"]})


def _device(element: Reading) -> Body:
    body = straight_magnet(element)
    if element.kind == "pipe" and any(value.number for pole in body.poles for value in pole):
        element.refuse("hkick", "has a kick, which Bmad applies only at times", "Use a kicker")
    return body if body.poles else Body("monitor", {"l": element["l"]})


def _marker(element: Reading) -> Body:
    """Forks lead to other branches, and the rest move the floor plan or store optics."""
    if element.number("l"):
        element.refuse("l", "has a length, through which no particle drifts", "Use a drift")
    _ignore_all(element)
    return Body("marker", {})


def _unmodelled(element: Reading) -> Body:
    settings = element.element.settings
    is_unit = not element.is_on or element.word("matrix") == "identity"
    if element.kind == "match" and is_unit and not any(map(element.number, _MATCH_SHIFTS)):
        return _marker(element)
    if element.kind in _IDLE_WITHOUT:
        strengths = [*_IDLE_WITHOUT[element.kind], *filter(_ANY_FIELD.fullmatch, settings)]
        has_field = any(name in settings for name in FIELD_MAPS) or any(
            element.number(name) for name in strengths if name in settings
        )
        if element.kind == "beambeam" and ("charge" not in settings or element.number("charge")):
            has_field |= bool(element.number("n_particle") or element.parameters.number("n_part"))
        # An lcavity that is off still changes the reference energy.
        if not has_field or not (element.is_on or element.kind == "lcavity"):
            _ignore_all(element)
            return Body("monitor", {"l": element["l"]})
    element.refuse("", "cannot be modelled", "Replace it by a drift, or by magnets that act alike")


def _cavity(element: Reading, circumference: float) -> Body:
    parameters = element.parameters
    voltage = (element["voltage"] or element["gradient"] * element["l"]) * float(element.is_on)
    frequency, harmonic = element["rf_frequency"], element["harmon"]
    if voltage.number and not (frequency.number or harmonic.number):
        element.refuse("voltage", "has a voltage but no frequency", "Give rf_frequency or harmon")
    if voltage.number and parameters.number("absolute_time_tracking"):
        turns = harmonic.number or frequency.number * circumference / parameters.speed()
        is_in_step = math.isclose(turns, round(turns), rel_tol=_ON_HARMONIC)
        if not (is_in_step and parameters.number("absolute_time_ref_shift", 1)):
            problem = f"runs on absolute time, at {turns:.12g} times the revolution frequency"
            remedy = "Give it a whole harmon and keep absolute_time_ref_shift, or use relative time"
            element.refuse("rf_frequency", problem, remedy)
    # Bmad counts the phase from the falling zero crossing, and in the opposite sense.
    is_rf = element.kind == "rfcavity"
    zero = 0.0 if is_rf and parameters.number("rf_phase_below_transition_ref") else 0.5
    attributes = {"l": element["l"], "volt": voltage / _MEGA, **placement(element)}
    attributes["lag"] = zero - element["phi0"] - element["phi0_multipass"]
    if not element.is_on:
        _ignore_all(element)
    if harmonic and is_rf:
        return Body("rfcavity", attributes | {"harmon": harmonic})
    if harmonic:
        frequency = harmonic * (parameters.speed() / circumference)
    return Body("rfcavity" if is_rf else "crabcavity", attributes | {"freq": frequency / _MEGA})


def _patch(element: Reading) -> Body:
    if max(abs(element["x_pitch"].number), abs(element["y_pitch"].number)) >= math.pi / 2:
        element.refuse("x_pitch", "turns the beam's direction round", "Write the line forwards")
    element.ignore("l")
    attributes = {ours: element[name] for name, ours in MISALIGNMENTS.items()}
    delay = element["t_offset"] and -element["t_offset"] * element.parameters.speed()
    attributes |= {"dpsi": element["tilt"], "l": element.element.length(), "delay": delay}
    return Body("patch", attributes)


def _taylor(element: Reading) -> Body:
    if element.number("l"):
        problem = "has a length, through which Bmad lets no particle drift"
        element.refuse("l", problem, "Put drifts beside it instead")
    if not element.is_on:
        return _marker(element)
    parts = {"q0": "tts1", "qx": "ttsx", "qy": "ttsy", "qs": "ttsz"}
    terms = [name for name in element.element.settings if name.startswith("tt")]
    for name in terms:
        is_diagonal = len(name) == 4 and name[2] == name[3]
        if name not in parts.values() and element.number(name) != is_diagonal:
            kind = "depends on the orbit" if name[2] == "s" else "moves the orbit"
            problem = f"has the term {name}, which {kind}, and only constant spin terms are read"
            element.refuse(name, problem, "Replace it by the magnets that it stands for")
    quaternion = {ours: element[name] for ours, name in parts.items()}
    if not any(name.startswith("tts") for name in terms):
        quaternion["q0"] = ONE
    if not any(part.number for part in quaternion.values()):
        element.refuse("", "has a spin quaternion of zero", "Check its terms")
    if not re.search("[1-9]", element.word("ref_orbit")):
        element.ignore("ref_orbit")
    placed = placement(element)
    return Body(
        "rotator", quaternion | ({} if element.flag("taylor_map_includes_offsets") else placed)
    )


def aperture_of(element: Reading, notes: dict[str, list[str]]) -> tuple[Body | None, str]:
    """The aperture, and the ends at which it stands. What is left out goes to `notes`."""
    left, right, bottom, top = map(element.number, LIMITS["aperture"])
    is_collimator = element.kind.endswith("collimator")
    shape = element.word("aperture_type", "elliptical" * (element.kind == "ecollimator"))
    ends = element.word("aperture_at", "exit_end").replace("continuous", "both_ends")
    others = [name for name in _MOMENTUM_APERTURES if element.number(name)]
    element.ignore(*(name.replace("width2", "center") for name in _MOMENTUM_APERTURES))
    if ends.startswith("no_") or not element.parameters.number("aperture_limit_on", 1):
        return None, ends
    for name in [*others, *[f"aperture_type = {shape}"] * (shape in ("wall3d", "custom"))]:
        notes.setdefault(name, []).append(f"{element.name} ({element.element.where})")
    if not any((left, right, bottom, top)) or shape in ("wall3d", "custom"):
        return None, ends
    left, right, bottom, top = (limit or _NO_LIMIT for limit in (left, right, bottom, top))
    centre, tilt = complex(right - left, top - bottom) / 2, 0.0
    if element.flag("offset_moves_aperture", is_collimator):
        tilt = element.number("ref_tilt" if element.kind in BENDS else "tilt")
        centre *= complex(math.cos(tilt), math.sin(tilt))
        centre += complex(element.number("x_offset"), element.number("y_offset"))
    attributes = {
        "apertype": "ellipse" if shape == "elliptical" else "rectangle",
        "aperture": [Value((left + right) / 2), Value((bottom + top) / 2)],
        "aper_offset": [Value(centre.real), Value(centre.imag)],
        "aper_tilt": Value(tilt),
    }
    return Body("aperture", attributes), ends


_CONVERTERS: dict[str, Callable[[Reading], Body]] = {
    "drift": _drift,
    "patch": _patch,
    "taylor": _taylor,
    **dict.fromkeys(BENDS, bend),
    **dict.fromkeys(("multipole", "ab_multipole"), thin_multipole),
    **dict.fromkeys((*ORDERS, "solenoid", "sol_quad", "thick_multipole"), straight_magnet),
    **dict.fromkeys(("kicker", "hkicker", "vkicker"), straight_magnet),
    **dict.fromkeys(_DEVICES, _device),
    **dict.fromkeys(_MARKERS, _marker),
}
