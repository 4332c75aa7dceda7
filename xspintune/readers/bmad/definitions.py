"""An element as Bmad holds it, and what happens when one of its attributes is set.

Before the lattice is expanded, attributes are only stored. `settle` then works out the dependent
ones, and from there on each change has the consequences that it has in Bmad.
"""

import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .parameters import Parameters
from .values import ZERO, Value, call
from .vocabulary import BENDS, FIELDS, LIMITS

_STRENGTHS = {twin: name for name, twin in FIELDS.items()}
_EXCLUSIVE = {"harmon": "rf_frequency", "rf_frequency": "harmon"}
MULTIPOLE_TERM = re.compile(r"[ab]\d+|k\d+s?l")


class Setting(NamedTuple):
    value: Value | str | bool
    where: str


@dataclass(eq=False)
class Definition:
    name: str
    kind: str  # an rbend keeps its kind, but once it is settled its attributes are an sbend's
    where: str
    parameters: Parameters
    settings: dict[str, Setting] = field(default_factory=dict)
    is_settled: bool = False
    slaves: tuple[str, ...] = ()  # of a controller
    variables: tuple[str, ...] = ()

    def copy(self) -> "Definition":
        return replace(self, settings=dict(self.settings))

    def given(self, name: str) -> Value:
        value = self.settings.get(name, (ZERO,))[0]
        return value if isinstance(value, Value) else ZERO

    def word(self, name: str, default: str = "") -> str:
        return str(self.settings.get(name, (default,))[0])

    def flag(self, name: str, default: bool = False) -> bool:
        return bool(self.settings.get(name, (default,))[0])

    def get(self, name: str) -> Value:
        """The attribute as an expression would read it."""
        if name in ("fintx", "hgapx") and name not in self.settings:
            return self.given(name[:-1])
        name = LIMITS.get(name, (name,))[0]
        if name in self.settings or not self.is_settled:
            return self.given(name)
        if self.given(FIELDS.get(name, "")):
            return self.given(FIELDS[name]) / self.parameters.rigidity()
        if name in _STRENGTHS:
            strength = self.get(_STRENGTHS[name])
            return strength and strength * self.parameters.rigidity()
        if name in ("p0c", "e_tot"):
            return self.parameters.get("parameter", name)
        return self._of_bend(name) if self.kind in BENDS else ZERO

    def _of_bend(self, name: str) -> Value:
        length = self.given("l")
        if name == "g":
            return self.given("angle") and self.given("angle") / length
        if name == "angle":
            return self.get("g") * length
        if name == "rho":
            return 1 / self.get("g") if self.get("g").number else ZERO
        if name == "l_chord":
            return length * call("sinc", self.get("angle") / 2)
        return ZERO

    def set(self, name: str, value: Value | str | bool, where: str) -> None:
        if name in _STRENGTHS:
            self.set("field_master", True, where)
        if self.is_settled and name == "field_master":
            self._change_master(bool(value))
        elif self.is_settled and isinstance(value, Value):
            name, value = self._independent(name, value)
        for each in LIMITS.get(name, (name,)):
            self.settings[each] = Setting(value, where)
        self.settings.pop(_EXCLUSIVE.get(name, ""), None)
        if self.is_settled and name in FIELDS and self.flag("field_master"):
            self._swap(name, FIELDS[name])

    def _independent(self, name: str, value: Value) -> tuple[str, Value]:
        """Bmad holds a bend by its curvature and its length."""
        if self.kind in BENDS and name in ("l", "g", "b_field", "angle", "rho"):
            if self.word("fiducial_pt", "none") != "none":
                raise ValueError(
                    f"{name} of {self.name} cannot be changed after the expansion, since the bend "
                    "has a fiducial_pt. Give it in the definition."
                )
            self._swap("angle", "g")
            if name in ("angle", "rho"):
                name, value = "g", value / self.given("l") if name == "angle" else 1 / value
        self.settings.pop(FIELDS.get(name) or _STRENGTHS.get(name, ""), None)
        return name, value

    def _swap(self, old: str, new: str) -> None:
        if old in self.settings:
            self.settings[new] = Setting(self.get(new), self.settings[old].where)
            del self.settings[old]

    def _change_master(self, is_field: bool) -> None:
        if is_field == self.flag("field_master"):
            return
        if any(MULTIPOLE_TERM.fullmatch(name) and self.given(name) for name in self.settings):
            raise ValueError(
                f"This changes field_master of {self.name}, and so the units of its multipoles, "
                "after the expansion. Set field_master in its definition."
            )
        self._swap("angle", "g")
        for name, twin in FIELDS.items():
            self._swap(*((name, twin) if is_field else (twin, name)))

    def settle(self) -> None:
        if self.is_settled:
            return
        is_field = self.flag("field_master")
        for name, twin in FIELDS.items():
            if (name, is_field) == ("g", True) and not self.given(twin):
                self.settings.pop(twin, None)  # the shape of the bend is given in another way
            elif self.given(lost := name if is_field else twin).number:
                raise ValueError(
                    f"{self.name} has {lost}, but Bmad would take {twin if is_field else name}, "
                    f"since field_master is {is_field}. Give all its strengths in one of the ways."
                )
            else:
                self.settings.pop(lost, None)
        self.is_settled = True
        if self.kind in BENDS:
            self._settle_bend()

    def _settle_bend(self) -> None:
        has_curvature = self.given("g") or self.given("b_field")
        shape = ("l", "l_arc", "l_chord", "l_rectangle", "angle", "rho")
        length, arc, chord, rectangle, angle, rho = map(self.given, shape)
        curvature = self.get("g") if has_curvature else (1 / rho if rho.number else ZERO)
        if self.kind == "rbend":
            chord = chord or length
        else:
            arc = arc or length
        end = self.word("fiducial_pt", "none")
        # The span is the chord, or its projection on the direction at one end.
        span, share = rectangle or chord, 1.0 if rectangle and end.endswith("end") else 0.5
        if rho.number and has_curvature:
            raise ValueError(f"{self.name} has both rho and g or b_field. Give only one.")
        if angle.number and curvature.number:
            if arc.number or span.number:
                raise ValueError(f"{self.name} has a length, an angle and a curvature. Give two.")
            arc = angle / curvature
        elif not arc.number and span and curvature.number:
            arc = call("asin", share * span * curvature) / (share * curvature)
        elif not arc.number and span:
            arc = span / call("sinc", share * angle)
        if angle.number and not arc.number:
            raise ValueError(f"The bend {self.name} has an angle but no length. Give it one.")
        for name in (*shape, "g", *("b_field",) * (not curvature.number)):
            self.settings.pop(name, None)
        self.settings["l"] = Setting(arc, self.where)
        if angle and not curvature.number:
            self.settings["angle"] = Setting(angle, self.where)
        elif "b_field" not in self.settings:
            self.settings["g"] = Setting(curvature, self.where)
        for name in ("fintx", "hgapx"):
            self.settings[name] = Setting(self.get(name), self.where)
        if self.kind == "rbend":
            at_entry = {"entrance_end": 0.0, "exit_end": 1.0}.get(end, 0.5)
            for name, part in (("e1", at_entry), ("e2", 1 - at_entry)):
                face = self.given(name) + part * self.get("angle")
                self.settings[name] = Setting(face, self.where)

    def length(self) -> Value:
        """How far s advances. Through a patch that is the offset along the new direction."""
        if self.kind != "patch" or self.flag("user_sets_length"):
            return self.given("l")
        x, y, z, x_pitch, y_pitch = map(
            self.given, ("x_offset", "y_offset", "z_offset", "x_pitch", "y_pitch")
        )
        end = self.word("ref_coords", "exit_end")
        if end != "exit_end":
            return z if end == "entrance_end" else self.given("l")
        in_plane = x * call("sin", x_pitch) + z * call("cos", x_pitch)
        return in_plane * call("cos", y_pitch) + y * call("sin", y_pitch)
