"""Particle species, and reference particles that carry their anomalous magnetic moment."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import xtrack as xt
from scipy import constants

from ..errors import SpinError

ENERGY_NAMES = ("p0c", "energy0", "gamma0", "kinetic_energy0")
# Takes in masses rounded to three or four digits, and tells the H⁻ ion from the antiproton.
_MASS_TOLERANCE = 5e-4
# No machine's figure in GeV is larger. In eV, a proton with this momentum has only 5 eV of energy.
_MOST_GEV = 1e5
# In eV. Only the slowest stored ions and electrons come near, so these bounds are lower.
_LEAST_KINETIC_ENERGY = 1e3
_LEAST_P0C_OVER_MASS = 0.02
# Protons of 500 TeV have this G·γ, and electrons of 50 TeV this γ. More is an energy in eV.
_MOST_G_GAMMA, _MOST_GAMMA = 1e6, 1e8


@dataclass(frozen=True)
class Species:
    """A kind of particle: its mass in eV, its charge in units of e, and G = g/2 − 1."""

    name: str
    mass0: float
    q0: float
    anomalous_magnetic_moment: float
    pdg_id: int = 0

    def has(self, mass0: float, q0: float) -> bool:
        """Whether a particle of this mass and charge is one of ours."""
        return q0 == self.q0 and math.isclose(mass0, self.mass0, rel_tol=_MASS_TOLERANCE)

    def particle(self, **energy: float) -> xt.Particles:
        """A reference particle at the energy given by one of `ENERGY_NAMES`."""
        return xt.Particles(
            mass0=self.mass0,
            q0=self.q0,
            pdg_id=self.pdg_id,
            anomalous_magnetic_moment=self.anomalous_magnetic_moment,
            p0c=momentum(self.mass0, energy),
        )


def _mass(name: str) -> float:
    return constants.value(f"{name} mass energy equivalent in MeV") * 1e6


def _lepton(name: str, pdg_id: int) -> Species:
    return Species(name, _mass(name), -1, constants.value(f"{name} mag. mom. anomaly"), pdg_id)


def _nucleus(name: str, charge: int, spin: float, pdg_id: int) -> Species:
    # Tables give moments in nuclear magnetons. G refers to the particle's own charge and mass.
    moment = constants.value(f"{name} mag. mom. to nuclear magneton ratio")
    g_factor = moment * _mass(name) / _mass("proton") / (charge * spin)
    return Species(name, _mass(name), charge, g_factor / 2 - 1, pdg_id)


def _antiparticle(species: Species, name: str) -> Species:
    return replace(species, name=name, q0=-species.q0, pdg_id=-species.pdg_id)


_ELECTRON = _lepton("electron", 11)
_MUON = replace(_lepton("muon", 13), name="muon-")
_PROTON = _nucleus("proton", 1, 0.5, 2212)
_ALIASES = {
    _ELECTRON: ("e-",),
    _antiparticle(_ELECTRON, "positron"): ("e+",),
    _MUON: ("muon", "mu-", "μ-", "negmuon", "muminus", "muonminus"),
    _antiparticle(_MUON, "muon+"): ("antimuon", "mu+", "μ+", "posmuon", "muplus", "muonplus"),
    _PROTON: ("p", "p+"),
    _antiparticle(_PROTON, "antiproton"): ("pbar", "p-"),
    _nucleus("deuteron", 1, 1.0, 1000010020): ("d", "deuterium"),
    _nucleus("helion", 2, 0.5, 1000020030): ("he3", "3he", "helium3"),
}


def find_species(name: str) -> Species | None:
    """The species of this name or alias, in any case, singular or plural."""
    key = re.sub(r"[\s_]|-(?=.)", "", name.lower()).removesuffix("s")
    for species, aliases in _ALIASES.items():
        if key in (known.removesuffix("s") for known in (species.name, *aliases)):
            return species
    return None


def species_named(name: str) -> Species:
    """As `find_species`, but an unknown name is an error."""
    species = find_species(name) if isinstance(name, str) else None
    if species is None:
        raise SpinError(
            f"Unknown particle {name!r}. Choose from {', '.join(s.name for s in _ALIASES)}, or "
            "give an xt.Particles with mass0, q0 and anomalous_magnetic_moment."
        )
    return species


def recognise(mass0: float, q0: float) -> Species | None:
    """The species of this mass (eV) and charge."""
    return next((species for species in _ALIASES if species.has(mass0, q0)), None)


def finite_number(value: object, name: str) -> float:
    """`value` as a float. `name` is the argument that it came from."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise SpinError(f"{name}={value!r} is not a finite number. Give one.")
    return number


def momentum(mass0: float, energy: dict[str, float]) -> float:
    """p0c in eV, from exactly one of `ENERGY_NAMES`."""
    if len(energy) != 1 or not energy.keys() <= set(ENERGY_NAMES):
        raise SpinError(
            f"Give exactly one of {', '.join(ENERGY_NAMES)}, not {' and '.join(energy) or 'none'}."
        )
    ((name, given),) = energy.items()
    value = finite_number(given, name)
    at_rest = {"energy0": mass0, "gamma0": 1.0}.get(name, 0.0)
    least = {"p0c": _LEAST_P0C_OVER_MASS * mass0, "kinetic_energy0": _LEAST_KINETIC_ENERGY}
    if name != "gamma0" and at_rest / 1e9 < value < min(least.get(name, at_rest), _MOST_GEV):
        raise SpinError(
            f"{name}={value:g} looks like GeV, but energies and momenta are in eV. Write "
            f"{name}={value:g}e9. For a particle that really is this slow, give gamma0."
        )
    if name == "gamma0" and value > _MOST_GAMMA:
        raise SpinError(f"gamma0={value:g} looks like an energy in eV. Give that as energy0.")
    if value <= at_rest:
        raise SpinError(
            f"{name}={value:g} is not above {at_rest:g}, its value for a particle at rest. "
            "Give a larger one; energies and momenta are in eV."
        )
    if name == "p0c":
        return value
    kinetic = (value - at_rest) * (mass0 if name == "gamma0" else 1.0)
    return math.sqrt(kinetic * (kinetic + 2 * mass0))


def require_g_gamma(values: np.ndarray, moment: float) -> None:
    """It refuses values of G·γ that no particle with this anomalous `moment` has in a ring."""
    if (largest := np.abs(values).max()) > _MOST_G_GAMMA:
        raise SpinError(
            f"g_gamma={largest:g} looks like an energy in eV, but it is G times gamma, which has "
            f"no unit. Give that number, which is the energy over the mass times {moment:g}."
        )
    if (values / moment <= 1).any():
        raise SpinError(
            f"A particle at rest has g_gamma = {moment:g}. Give values beyond that, with the "
            "sign of G."
        )


def reference_particle(species: str, **energy: float) -> xt.Particles:
    """A reference particle of the named species, with its anomalous magnetic moment.

    `energy` is one of ``p0c``, ``energy0``, ``kinetic_energy0`` (all in eV) and ``gamma0``.
    """
    return species_named(species).particle(**energy)
