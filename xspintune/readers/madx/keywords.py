"""MAD-X's constants, commands, options, and the attributes of its element classes."""

import math

from ..lattice_model import MONITORS

# MAD-X's own values, which its files were written against.
CONSTANTS = {
    "pi": math.pi,
    "twopi": math.tau,
    "degrad": 180 / math.pi,
    "raddeg": math.pi / 180,
    "e": math.e,
    "amu0": 4e-7 * math.pi,
    "emass": 0.51099895e-3,
    "mumass": 0.1056583755,
    "nmass": 0.93956542052,
    "umass": 0.93149410242,
    "pmass": 0.93827208816,
    "clight": 299792458.0,
    "qelect": 1.602176634e-19,
    "hbar": 6.582119569e-25,
    "erad": 2.8179403262e-15,
    "prad": 2.8179403262e-15 * 0.51099895e-3 / 0.93827208816,
}
STOP_COMMANDS = ("stop", "exit", "quit")
DISPLAY_OPTIONS = {"echo", "echomacro", "echosystem", "info", "warn", "verbose", "debug", "trace"}
DISPLAY_OPTIONS |= {"tell", "verify", "twiss_print"}
# Nothing later can depend on these, so MAD-X need not run them.
DISPLAY_COMMANDS = {"plot", "setplot", "resplot", "title", "show", "help", "value"}

# Book-keeping, and settings for PTC, for slicing or for other modules. No field depends on them.
INERT = {
    *("type", "comments", "slot_id", "assembly_id", "mech_sep", "v_pos", "magnet"),
    *("kmax", "kmin", "calib", "polarity", "aper_tol", "model", "method", "exact", "nst", "slice"),
    *("thick", "frngmax", "chflag", "cvflag", "n_bessel", "no_cavity_totalpath", "betrf"),
    *("pg", "shunt", "tfill", "rbend_length", "slice_straight"),
}
INERT_IN_BEAM = {
    *("ex", "ey", "et", "exn", "eyn", "sigt", "sige", "kbunch", "npart", "bcurrent", "bunched"),
    *("radiate", "freq0", "circ", "dtbyds", "deltap", "alfa", "u0", "qs", "arad", "pdamp", "n1min"),
}
FLAGS = {"kill_ent_fringe", "kill_exi_fringe", "thick", "entrance", "no_cavity_totalpath"}
WORDS = {"type", "comments", "apertype"}
ARRAYS = {"knl", "ksl", "aperture", "aper_offset", "aper_tol", "aper_vx", "aper_vy"}

_COMMON = (
    "l type comments slot_id assembly_id mech_sep v_pos kmax kmin calib polarity apertype "
    "aperture aper_offset aper_tol aper_vx aper_vy aper_tilt kill_ent_fringe kill_exi_fringe"
)
_BEND = "angle tilt k0 k1 k1s k2 e1 e2 h1 h2 hgap fint fintx knl ksl thick"
_OWN = {
    "drift": "",
    "marker": "",
    "sbend": _BEND,
    "rbend": _BEND,
    "dipedge": "tilt e1 h hgap fint entrance",
    "quadrupole": "tilt k1 k1s knl ksl thick",
    "sextupole": "tilt k2 k2s knl ksl",
    "octupole": "tilt k3 k3s knl ksl",
    "multipole": "tilt lrad knl ksl angle",
    "solenoid": "ks lrad",
    "rfcavity": "volt lag freq harmon betrf pg shunt tfill n_bessel no_cavity_totalpath",
    "crabcavity": "volt lag freq tilt",
    "elseparator": "tilt lrad ex ey",
    **dict.fromkeys(("hkicker", "vkicker"), "tilt lrad kick"),
    **dict.fromkeys(("kicker", "tkicker"), "tilt lrad hkick vkick"),
    **dict.fromkeys(("srotation", "xrotation", "yrotation"), "angle"),
    **dict.fromkeys(("rcollimator", "ecollimator"), "tilt lrad xsize ysize"),
    **dict.fromkeys(MONITORS, "tilt lrad"),
}
# What the reader without MAD-X takes. MAD-X has more classes, and more attributes for these.
ATTRIBUTES = {kind: set(f"{_COMMON} {own}".split()) for kind, own in _OWN.items()}
ATTRIBUTES["drift"] = {"l", "type", "comments", "slot_id", "assembly_id"}
ATTRIBUTES["translation"] = {"dx", "dy", "ds"}
