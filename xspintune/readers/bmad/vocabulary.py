"""Bmad's names for classes, attributes and switches, with their abbreviations and old spellings."""

import difflib
import re
from collections.abc import Collection
from functools import cache

from latform.attrs import element_key_to_attrs

CLASSES = frozenset(name.lower() for name in element_key_to_attrs if name[0] != "!")
CONTROLLERS = ("overlay", "group", "ramper")
BENDS = ("sbend", "rbend")
# Each strength that is divided by the rigidity, with its twin in tesla.
FIELDS = {
    "g": "b_field",
    "dg": "db_field",
    "ks": "bs_field",
    **{f"k{order}": f"b{order}_gradient" for order in (1, 2, 3)},
    **{kick: f"bl_{kick}" for kick in ("kick", "hkick", "vkick")},
}
LIMITS = {
    "x_limit": ("x1_limit", "x2_limit"),
    "y_limit": ("y1_limit", "y2_limit"),
    "aperture": ("x1_limit", "x2_limit", "y1_limit", "y2_limit"),
}
_ENDS = "entrance_end exit_end both_ends no_end"
_SWITCHES = {
    "aperture_at": f"{_ENDS} no_aperture continuous surface wall_transition",
    "aperture_type": "rectangular elliptical auto wall3d custom",
    "ele_origin": "beginning center end",
    "ref_origin": "beginning center end",
    "exact_multipoles": "off horizontally_pure vertically_pure",
    "fiducial_pt": "none entrance_end center exit_end",
    "field_calc": "bmad_standard fieldmap planar_model helical_model custom soft_edge no_field",
    "fringe_at": _ENDS,
    "fringe_type": "none soft_edge_only hard_edge_only full sad_full linear_edge basic_bend",
    "interpolation": "linear cubic spline",
    "k0l_status": "not_allowed bends_reference straight_reference",
    "matrix": "standard identity match_twiss phase_trombone",
    "ref_coords": "entrance_end exit_end no_end",
}
_OLD_SPELLINGS = {
    "ref": "reference",
    "g_err": "dg",
    "b_field_err": "db_field",
    "lag": "phi0",
    "harm": "harmon",
    "harmo": "harmon",
    "s_offset": "z_offset",
    "radius": "r0_mag",
    "l_pole": "l_period",  # these two only describe wigglers that are off
    "n_pole": "n_period",
    "gen_grad_map": "gen_gradients",
    "taylor_field": "gen_gradients",
}
_RETIRED = (
    *("higher_order_fringe_type", "n_ref_pass", "multipass_ref_energy", "spin_tracking_model"),
    *("r_custom", "static_linear_map"),
)
# These describe an element, say how Bmad integrates it, or act on bunches alone.
INERT = re.compile(
    r"type|alias|descrip|.*_method|ptc_.*|symplectify|integrator_order|num_steps|(csr_)?ds_step"
    r"|taylor_map_includes_offsets|[sl]r_.*|wall|r0_mag|r0_elec|l_soft_edge|r_solenoid"
    r"|superimpose|reference|offset|(ele|ref)_origin|create_jumbo_slave|wrap_superimpose"
    r"|.*_(gain|dispersion)_err|.*_calib|crunch|noise|osc_amplitude|de_eta_meas|n_sample"
    r"|cavity_type|n_cell|n_rf_steps|longitudinal_mode|.*autoscale.*|coupler_(at|phase|angle)"
    r"|origin_ele.*|d\w+_origin|" + "|".join(_RETIRED)
)
_SHORTEST_ABBREVIATION = 3


@cache
def attributes_of(kind: str) -> dict[str, str]:
    """The type of each attribute: Real, Integer, Logical, Switch, String or another."""
    table = element_key_to_attrs[kind.upper()]
    known = {n.lower(): a.kind.value for n, a in table.items() if a.state.value != "Private"}
    # latform's table lacks these.
    more = ["l_arc"] * (kind in BENDS)
    more += [f"{name}_elec" for name in known if re.fullmatch(r"[ab]\d+", name)]
    more += [f"{name[:-1]}sl" for name in known if re.fullmatch(r"k\d+l", name)]
    known |= dict.fromkeys(more, "Real")
    return known | {"superimpose": "Logical"} | dict.fromkeys(_RETIRED, "String")


@cache
def is_dependent(kind: str, name: str) -> bool:
    """Whether Bmad computes the attribute, so that a file cannot set it."""
    attribute = element_key_to_attrs[kind.upper()].get(name.upper())
    return attribute is not None and attribute.state.value == "Dependent" and name != "gradient"


@cache
def attribute_named(kind: str, word: str) -> str | None:
    known = attributes_of(kind)
    if word in known:
        return word
    if _OLD_SPELLINGS.get(word) in known:
        return _OLD_SPELLINGS[word]
    return completed(word, known) if len(word) >= _SHORTEST_ABBREVIATION else None


def class_named(word: str) -> str | None:
    return "rfcavity" if word == "rf" else completed(word, CLASSES)


def completed(word: str, names: Collection[str]) -> str | None:
    """`word` if it is one of `names`, or else the only name that starts with it."""
    if word in names:
        return word
    matches = [name for name in names if name.startswith(word)]
    return matches[0] if word and len(matches) == 1 else None


def switch(name: str, text: str) -> str:
    if name not in _SWITCHES:
        return text
    choices = _SWITCHES[name].split()
    if (choice := completed(text, choices)) is None:
        raise ValueError(f"{name} cannot be `{text}`. Choose from {', '.join(choices)}.")
    return choice


def logical(name: str, text: str) -> bool:
    if (choice := completed(text.strip("."), ("true", "false"))) is None:
        raise ValueError(f"{name} cannot be `{text}`. Give T or F.")
    return choice == "true"


def suggestion(word: str, names: Collection[str]) -> str:
    near = difflib.get_close_matches(word, names, n=1)
    return f"Did you mean {near[0]}?" if near else "Check its spelling."
