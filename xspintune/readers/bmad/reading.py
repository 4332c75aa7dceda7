"""Reading an element's attributes so that none is passed over."""

from typing import NoReturn

from ...errors import SpinError
from .definitions import Definition
from .values import Value, Variables
from .vocabulary import FIELDS, INERT

# Switches that only qualify other attributes.
_QUALIFIERS = (
    *("is_on", "field_master", "scale_multipoles", "multipoles_on", "k0l_status", "harmon_master"),
    *("fringe_type", "fringe_at", "spin_fringe_on", "fiducial_pt", "exact_multipoles"),
    *("aperture_at", "aperture_type", "offset_moves_aperture", "user_sets_length", "ref_coords"),
)
_USUAL = {"field_calc": "bmad_standard", "flexible": False}
FIELD_MAPS = ("cartesian_map", "cylindrical_map", "grid_field", "gen_gradients", "term")


class Reading:
    """Records what is asked for, so that `finish` can refuse the rest."""

    def __init__(self, element: Definition, variables: Variables) -> None:
        self.element, self.variables = element, variables
        self.name, self.kind, self.parameters = element.name, element.kind, element.parameters
        self.word, self.flag = element.word, element.flag
        self.is_on = element.flag("is_on", True)
        self._used = {*_QUALIFIERS, *element.parameters.custom_attributes}

    def __getitem__(self, name: str) -> Value:
        self.ignore(name, FIELDS.get(name, name))
        return self.element.get(name)

    def number(self, name: str) -> float:
        return self.variables.freeze(self[name], f"the attribute {name} of {self.name}")

    def ignore(self, *names: str) -> None:
        """For attributes that make no difference to this element."""
        self._used.update(names)

    def refuse(self, name: str, problem: str, remedy: str) -> NoReturn:
        setting = self.element.settings.get(name)
        where = setting.where if setting else self.element.where
        raise SpinError(f"{where}: The {self.kind} {self.name} {problem}. {remedy}.")

    def finish(self) -> None:
        for name, (value, _) in self.element.settings.items():
            if name.endswith("tracking_method") and value in ("custom", "off"):
                self.refuse(name, f"has {name} = {value}", "Choose one of Bmad's own methods")
            if name in self._used or INERT.fullmatch(name) or _USUAL.get(name, "") == value:
                continue
            if name in FIELD_MAPS:
                problem = f"has a field map ({name}), which cannot be modelled"
                self.refuse(name, problem, "Replace the map by the magnet's strengths")
            if not isinstance(value, Value) or self.number(name):
                self.refuse(name, f"has {name}, which cannot be modelled", "Remove it")
