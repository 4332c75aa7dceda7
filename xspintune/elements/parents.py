"""The xtrack classes that a spin correction can follow, and the C code that reads them."""

import re
from typing import Any

from .. import _xtrack
from .base import headers
from .required_fields import missing_fields

_MEMBERS_OF_FAMILIES = {
    "MAGNET": "Bend Quadrupole Sextupole Octupole Magnet",
    "RBEND": "RBend",
    "MULTIPOLE": "Multipole",
    "THIN_LENS": "SimpleThinBend SimpleThinQuadrupole",
    "EDGE": "DipoleEdge MagnetEdge MultipoleEdge",
    "RF": "Cavity CrabCavity RFMultipole",
    "UNIFORM_SOLENOID": "UniformSolenoid",
    "VARIABLE_SOLENOID": "VariableSolenoid",
    "LEGACY_SOLENOID": "Solenoid",
}
FAMILIES: dict[Any, str] = {
    cls: family
    for family, names in _MEMBERS_OF_FAMILIES.items()
    for cls in _xtrack.classes_named(names)
}
_MAIN_ORDERS = {"Quadrupole": 1, "Sextupole": 2, "Octupole": 3}

# For every class, the class of the whole element and which piece of it this is.
PARENTS: dict[type, tuple[type, str]] = {
    cls: (whole, piece)
    for whole in FAMILIES
    for piece, cls in {"WHOLE": whole, **_xtrack.slice_classes(whole)}.items()
}


def c_source() -> str:
    """Defines ``xst_read_parent`` and ``xst_track_parent``, which switch on the parent's class."""
    readers = "".join(_reader(whole) for whole in FAMILIES)
    reads = "".join(f"case {n}: {_read(cls)} return 1;\n" for n, cls in enumerate(PARENTS))
    tracks = "".join(
        f"case {n}: {cls.__name__}_track_local_particle(data, part); break;\n"
        for n, cls in enumerate(PARENTS)
    )
    return f"""{readers}
GPUFUN
int xst_read_parent(SpinCorrectionData el, XstFields* f) {{
    f->type = SpinCorrectionData_typeid__parent(el);
    if (f->type < 0) return 0;
    void* const data = f->data = SpinCorrectionData_member__parent(el);
    switch (f->type) {{\n{reads}}}
    return 0;
}}

GPUFUN
void xst_track_parent(int64_t type, void* data, LocalParticle* part) {{
    switch (type) {{\n{tracks}}}
}}
"""


def _members(kind: str) -> list[str]:
    """The names that follow the comment `kind` in the declaration of ``XstFields``."""
    declaration = headers("parent_fields")[0].read_text("utf-8").partition(f"/* {kind} */")[2]
    return re.findall(r"\w+", declaration.partition(";")[0])


def _reader(whole: Any) -> str:
    """A C function that copies the fields of a whole element."""
    data = f"{whole.__name__}Data"
    numbers, arrays = _xtrack.c_fields(whole)
    lines = [
        f"f->family = XST_{FAMILIES[whole]};",
        f"f->main_order_of_class = {_MAIN_ORDERS.get(whole.__name__, 0)};",
        f"f->is_curved_class = {int('h' in numbers)};",
        *(f"f->{name} = {data}_get_{name}(el);" for name in _members("numbers") if name in numbers),
        *(f"f->places.{name} = {numbers[name]};" for name in _members("places") if name in numbers),
        *(
            f"f->arrays.{name} = (XstArray){{{data}_getp1_{name}(el, 0), {data}_len_{name}(el)}};"
            for name in _members("arrays")
            if name in arrays
        ),
    ]
    body = "\n".join(lines)
    return f"GPUFUN\nvoid xst_read_{data}({data} el, XstFields* f) {{\n{body}\n}}\n"


def _read(cls: Any) -> str:
    """C statements that fill ``f`` from the element at ``data``."""
    whole, piece = PARENTS[cls]
    if missing_fields(cls, whole):
        return "return 0;"  # the other classes still compile, and this one gets no tracker
    data = f"{cls.__name__}Data"
    size = _xtrack.fixed_size(cls) or "*(int64_t*) data"
    is_thick = int(_xtrack.is_always_thick(cls))
    shared = f"f->size = {size}; f->piece = XST_{piece}; f->is_thick_class = {is_thick};"
    if cls is whole:
        return f"{shared} xst_read_{data}(data, f);"
    place = _xtrack.c_fields(cls)[0]["radiation_flag"]
    return f"""{shared}
        if (*(int64_t*) data == INT64_MIN) return 0;  // a slice that no tracker has linked
        xst_read_{whole.__name__}Data({data}_getp__parent(data), f);
        f->weight = {data}_get_weight(data);
        f->slice_offset = {data}_get_slice_offset(data);
        f->delta_taper = {data}_get_delta_taper(data);
        f->places.radiation_flag = {place};
        if ({data}_get_radiation_flag(data) != {_xtrack.RADIATION_FROM_PARENT})
            f->radiation_flag = {data}_get_radiation_flag(data);
    """
