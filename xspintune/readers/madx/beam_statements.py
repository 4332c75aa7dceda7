"""What ``beam`` statements say about the reference particle."""

import math
from dataclasses import replace
from typing import Any

from scipy.constants import speed_of_light

from ...errors import SpinError, warn
from ...lines.species import Species, find_species, recognise
from ..expressions import as_number
from ..reference_particle import Beam
from .statements import Statement

ENERGY_KEYS = ("energy", "pc", "gamma", "beta", "brho")  # in MAD-X's order of precedence
SPECIES_KEYS = ("particle", "mass", "charge")
# For these MAD-X ignores the mass and charge that are given.
MADX_SPECIES = ("electron", "positron", "proton", "antiproton", "posmuon", "negmuon")
DEFAULT_BEAM = "default_beam"  # of the sequences that have none of their own
_GEV = 1e9
_LARGEST_ENERGY = 1e6  # in GeV. No machine has that, and the smallest ones have it in eV.


def beam_from(settings: dict[str, Any], requested: Beam) -> Beam:
    """The beam of the settings that a file gave, with the species and energy that are `requested`
    in their place. MAD-X's defaults must not be among the settings."""
    if settings.get("bv", 1) != 1:
        raise SpinError(
            "The beam has bv=-1, and so runs against its sequence. Give a sequence that is "
            "written in the beam's direction, or convert this one with "
            "xt.Line.from_madx_sequence and load its JSON."
        )
    species = _species(settings)
    wanted = requested.species
    if wanted and not (species and wanted.has(species.mass0, species.q0)):
        species = wanted
    if not requested.energy:
        _require_gev(settings)
    return Beam(species, _energy(settings, species))


def beam_commands(statement: Statement | None, requested: Beam) -> str:
    """The beam statement for MAD-X, with what is `requested` in place of its own settings.

    Without a statement, it is the beam that holds until the script sets one.
    """
    given = {a.name: "".join(a) for a in statement.arguments} if statement else {}
    species = requested.species
    if species and not (statement and _has_mass_of(statement, species)):
        known = recognise(species.mass0, species.q0)
        given = {key: text for key, text in given.items() if key not in SPECIES_KEYS}
        if known and known.name in MADX_SPECIES and species.name != "particle":
            given["particle"] = f"particle={known.name}"
        else:
            given["particle"] = f"particle=ion, mass={species.mass0 / _GEV}, charge={species.q0}"
    if requested.energy or (species and not statement):
        given = {key: text for key, text in given.items() if key not in ENERGY_KEYS}
        given["gamma"] = "gamma=2"  # fits any mass, and the next statement may then read that
    commands = [list(given.values())]
    for name, value in requested.energy.items():
        own = statement and statement.argument("sequence")
        mass = f"beam%{own}->mass" if own else "beam->mass"
        setting = {
            "p0c": f"pc={value / _GEV}",
            "energy0": f"energy={value / _GEV}",
            "kinetic_energy0": f"energy={mass}+{value / _GEV}",
            "gamma0": f"gamma={value}",
        }
        commands.append([setting[name], *([given["sequence"]] if own else [])])
    return " ".join(f"{', '.join(['beam', *arguments])};" for arguments in commands)


def _has_mass_of(statement: Statement, species: Species) -> bool:
    """Naming the species that the file has already must not change the file's mass."""
    mass, charge = (as_number(statement.argument(key) or "1") for key in ("mass", "charge"))
    return species.name != "particle" and species.has((mass or 0) * _GEV, charge or 0)


def _species(settings: dict[str, Any]) -> Species | None:
    name = settings.get("particle", "")
    named = find_species(name)
    if named and name in MADX_SPECIES:
        _warn_if_overruled(named, settings)
        return named
    if "mass" not in settings:
        return named
    mass, charge = settings["mass"] * _GEV, settings.get("charge", named.q0 if named else 1.0)
    if mass <= 0 or charge == 0:
        raise SpinError("The beam's mass or charge is zero. Correct the beam statement.")
    known = recognise(mass, charge)
    return replace(known, mass0=mass) if known else Species(name, mass, charge, 0.0)


def _warn_if_overruled(named: Species, settings: dict[str, Any]) -> None:
    mass = settings["mass"] * _GEV if "mass" in settings else named.mass0
    if not named.has(mass, settings.get("charge", named.q0)):
        warn(
            f"The beam's mass or charge is not that of a {named.name}, and is ignored as in "
            "MAD-X. Write particle=ion to have them count."
        )


def _require_gev(settings: dict[str, Any]) -> None:
    for key in ("energy", "pc"):
        if (value := settings.get(key, 0)) >= _LARGEST_ENERGY:
            raise SpinError(
                f"The beam's {key}={value:g} looks like eV, but MAD-X takes GeV. Write "
                f"{key}={value / _GEV:g} in the file, or give the energy as an argument."
            )


def _energy(settings: dict[str, Any], species: Species | None) -> dict[str, float]:
    key = next((key for key in ENERGY_KEYS if key in settings), None)
    if key is None:
        return {}
    value = settings[key]
    if key == "gamma":
        return {"gamma0": value}
    if key == "beta":
        return {"gamma0": 1 / math.sqrt(1 - value**2) if 0 < value < 1 else math.nan}
    if key == "brho":
        # Without a species the charge is unknown, and with it the momentum.
        return {"p0c": value * speed_of_light * abs(species.q0)} if species else {}
    return {"energy0" if key == "energy" else "p0c": value * _GEV}
