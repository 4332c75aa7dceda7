"""The reference particle and the other settings of a whole lattice."""

import math
import re
from dataclasses import replace

from latform.const import c_light, named_physical_constants

from ...errors import SpinError
from ...lines.species import Species, find_species, momentum, species_named
from ..reference_particle import Beam
from .arithmetic import Names, evaluate
from .values import ZERO, Value, Variables, call
from .vocabulary import attributes_of, completed, logical, suggestion

# They hold starting points, and settings of PTC and of the forces within a bunch.
_INERT_OWNERS = ("particle_start", "beam_start", "beam_init", "ptc_com", "space_charge_com")
OWNERS = ("parameter", "beam", "beginning", "bmad_com", *_INERT_OWNERS)
_TABLES = {"parameter": "!parameter", "beam": "!mad_beam", "beginning": "beginning_ele"}
_ENERGIES = {"e_tot": 1.0, "p0c": 1.0, "energy": 1e9, "pc": 1e9}  # with their units in eV
_RADIATION = (
    *("radiation_damping_on", "radiation_fluctuations_on", "spin_sokolov_ternov_flipping_on"),
)
_FLAGS = (
    *("absolute_time_tracking", "absolute_time_ref_shift", "aperture_limit_on", "no_end_marker"),
    *("rf_phase_below_transition_ref", "high_energy_space_charge_on", *_RADIATION),
)
_INERT_COMMON = re.compile(
    r".*_tol(_.*)?|.*_tracking|.*_order|sad_.*|ptc_.*|.*_wakes_on|space_charge_.*|exact_.*|d_orb"
    r"|max_aperture_limit|default_ds_step|significant_length|synch_rad_scale|auto_bookkeeper"
    r"|max_num_runge_kutta_step|csr_and_space_charge_on|coherent_synch_rad_on|spin_tracking_on"
    r"|spin_n0_direction_user_set|radiation_zero_average|convert_to_kinetic_momentum|debug"
    r"|normalize_twiss|conserve_taylor_maps|use_hard_edge_drifts"
)
_OPTICS = re.compile(r"d?(beta|alpha|gamma|etap?|phi|cmat|spin|sigma|emit)_\w+")
_OTHER_MASSES = {"neutron": "m_neutron", "pion0": "m_pion_0", "pion+": "m_pion_charged"}


class Parameters:
    """The arguments of `load` act as if they stood in place of the file's particle and energy."""

    def __init__(self, requested: Beam, variables: Variables, names: Names) -> None:
        self._requested, self._variables, self._names = requested, variables, names
        self._given: dict[tuple[str, str], tuple[Value | str, str]] = {}  # the latest last
        self.line = ""  # that is used. Its own settings count before those of `parameter`.
        self.custom_attributes: set[str] = set()
        self.species_constants: dict[str, str] = {}

    def set(self, owner: str, word: str, text: str, where: str) -> None:
        """`owner` is one of `OWNERS`, or a line."""
        if word.startswith("custom_attribute"):
            self.custom_attributes.add(text.strip("\"'").rpartition("::")[2])
            return
        name = self._name(owner, word)
        value: Value | str = text
        if name in _ENERGIES:
            value = evaluate(text, self._names) * _ENERGIES[name]
            name = "e_tot" if name.startswith("e") else "p0c"
        elif name in ("particle", "default_tracking_species"):
            value = self.species_in(text)
        elif name in _FLAGS:
            value = Value(float(logical(name, text)))
        elif name in ("electric_dipole_moment", "ran_seed", "n_part", "s"):
            value = evaluate(text, self._names)
        self.put(owner if owner not in _TABLES and owner != "bmad_com" else "", name, value, where)

    def put(self, owner: str, name: str, value: Value | str, where: str) -> None:
        self._given.pop((owner, name), None)
        self._given[owner, name] = value, where

    def get(self, owner: str, word: str) -> Value:
        name = self._name(owner, word)
        if name in _ENERGIES and owner not in _INERT_OWNERS:
            return self._energy("e_tot" if name.startswith("e") else "p0c") / _ENERGIES[name]
        value = (self._given.get((owner, name)) or self._given.get(("", name)) or (ZERO,))[0]
        return evaluate(value, self._names) if isinstance(value, str) else value

    def _name(self, owner: str, word: str) -> str:
        if owner in _INERT_OWNERS or word in self.custom_attributes:
            return word
        if owner in ("bmad_com", "parameter"):
            is_ours = word in (*_FLAGS, "electric_dipole_moment")
            if is_ours or _INERT_COMMON.fullmatch(word.partition("(")[0]):
                return word
        elif owner != "beam" and _OPTICS.fullmatch(word):
            return word
        known = _FLAGS if owner == "bmad_com" else attributes_of(_TABLES.get(owner, "!line"))
        if (name := completed(word, known)) is None:
            raise ValueError(f"{owner} has no {word}. {suggestion(word, known)}")
        return name

    def _latest(self, *names: str) -> tuple[str, Value | str, str] | None:
        for owner in (self.line, ""):
            for key, (value, where) in reversed(self._given.items()):
                if key[0] == owner and key[1] in names:
                    return key[1], value, where
        return None

    def number(self, name: str, default: float = 0.0) -> float:
        found = self._latest(name)
        if found is None or isinstance(found[1], str):
            return default
        return self._variables.freeze(found[1], name)

    def where(self, name: str) -> str:
        return (self._latest(name) or ("", "", ""))[2]

    def species_in(self, text: str) -> str:
        """The name of the species that `text` stands for."""
        text = re.sub(r"^species\((.*)\)$", r"\1", text.replace(" ", "").strip("\"'"))
        if re.fullmatch(r".*\[particle\]", text):
            return self._requested.species.name if self._requested.species else self._particle()
        return {"#3he++": "helion", "#3he+2": "helion"}.get(text) or self.species_constants.get(
            text, text
        )

    def _particle(self) -> str:
        return str((self._latest("particle") or ("", "positron"))[1])

    def species(self) -> Species:
        if self._requested.species:
            return self._requested.species
        try:
            return species_named(self._particle())
        except SpinError as error:
            raise SpinError(f"{self.where('particle')}: {error}") from None

    def of_species(self, function: str, text: str) -> float:
        name = self.species_in(text)
        if function == "mass_of" and (mass := _OTHER_MASSES.get(name.replace("-", "+"))):
            return named_physical_constants[mass]
        if (species := self.species() if name == "particle" else find_species(name)) is None:
            raise ValueError(f"The species {text} is not known. Write {function} it as a number.")
        if name == "particle" and self._requested.moment is not None:
            species = replace(species, anomalous_magnetic_moment=self._requested.moment)
        properties = {"mass_of": species.mass0, "charge_of": species.q0}
        return float(properties.get(function, species.anomalous_magnetic_moment))

    def _energy(self, wanted: str) -> Value:
        mass = self.species().mass0
        if self._requested.energy:
            name, value = "p0c", Value(momentum(mass, self._requested.energy))
        elif (found := self._latest("e_tot", "p0c")) and isinstance(found[1], Value):
            name, value = found[:2]  # type: ignore[assignment]
        else:
            raise ValueError("The energy is needed here. Set parameter[p0c] before, or give p0c=.")
        if name == wanted:
            return value
        return call("sqrt", value * value + (mass**2 if wanted == "e_tot" else -(mass**2)))

    def rigidity(self) -> float:
        """In T·m, with the sign of the charge."""
        return self._energy("p0c").number / (c_light * self.species().q0)

    def speed(self) -> float:
        p0c = self._energy("p0c").number
        return c_light * p0c / math.hypot(p0c, self.species().mass0)

    def beam(self) -> Beam:
        species, energy = self.species(), {}
        found = None if self._requested.energy else self._latest("e_tot", "p0c")
        if found and isinstance(found[1], Value):
            name = "energy0" if found[0] == "e_tot" else "p0c"
            energy = {name: self._variables.freeze(found[1], "the reference energy")}
            try:
                momentum(species.mass0, energy)
            except SpinError as error:
                raise SpinError(f"{found[2]}: {str(error).replace('energy0', 'e_tot')}") from None
        return Beam(species, energy)

    def notes(self) -> list[str]:
        """What to warn of. Raises for the settings that would need other physics."""
        for name in ("electric_dipole_moment", "high_energy_space_charge_on"):
            if self.number(name):
                raise SpinError(f"{self.where(name)}: {name} cannot be modelled. Remove it.")
        tracked = str((self._latest("default_tracking_species") or ("", "ref_particle"))[1])
        if tracked != "ref_particle" and (find_species(tracked) or tracked) != (
            find_species(self._particle()) or self._particle()
        ):
            raise SpinError(
                f"{self.where('default_tracking_species')}: default_tracking_species is not the "
                "reference particle, and only that one can be analysed. Write the lattice for it."
            )
        return [
            f"{self.where(name)}: {name} is not applied, since a spin field needs motion without "
            "damping. derbenev_kondratenko and energy_loss=True take radiation into account."
            for name in _RADIATION
            if self.number(name)
        ]
