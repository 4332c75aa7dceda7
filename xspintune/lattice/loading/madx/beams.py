"""What ``beam`` statements say about the reference particle."""

import math
import warnings
from dataclasses import replace
from typing import Any

from scipy.constants import speed_of_light

from ....errors import SpinError, SpinWarning
from ...species import Species, find_species, recognise
from ..reference import Beam

ENERGY_KEYS = ("energy", "pc", "gamma", "beta", "brho")  # in MAD-X's order of precedence
SPECIES_KEYS = ("particle", "mass", "charge")
# For these MAD-X ignores the mass and charge that are given.
MADX_SPECIES = ("electron", "positron", "proton", "antiproton", "posmuon", "negmuon")
DEFAULT_BEAM = "default_beam"  # of the sequences that have none of their own
_GEV = 1e9


def beam_from(settings: dict[str, Any]) -> Beam:
    """The beam of the settings that a file gave. MAD-X's defaults must not be among them."""
    if settings.get("bv", 1) != 1:
        raise SpinError(
            "The beam has bv=-1, and so runs against its sequence. Give a sequence that is "
            "written in the beam's direction, or convert this one with "
            "xt.Line.from_madx_sequence and load its JSON."
        )
    species = _species(settings)
    return Beam(species, _energy(settings, species))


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
        warnings.warn(
            f"The beam's mass or charge is not that of a {named.name}, and is ignored as in "
            "MAD-X. Write particle=ion to have them count.",
            SpinWarning,
            stacklevel=2,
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
