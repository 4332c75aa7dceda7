"""The reference particle, from what the file says and what the arguments say."""

from dataclasses import dataclass, field, replace

import xtrack as xt

from .. import _xtrack
from ..errors import SpinError, warn
from ..lines.settings import reference_at
from ..lines.species import Species, finite_number, momentum, recognise, species_named

_DEFAULT_P0C = 1e9  # of an xt.Particles that was given no energy


@dataclass(frozen=True)
class Beam:
    """What one source says about the reference particle. Each part may be missing."""

    species: Species | None = None
    energy: dict[str, float] = field(default_factory=dict)
    moment: float | None = None
    energy_may_be_default: bool = False


def beam_of(particle: xt.Particles) -> Beam:
    """All that a particle says. A moment of zero is xtrack's default, and says nothing."""
    species = Species("particle", particle.mass0, particle.q0, 0.0, int(particle.pdg_id[0]))
    moment = float(particle.anomalous_magnetic_moment[0])
    return Beam(species, {"p0c": float(particle.p0c[0])}, moment or None)


def requested_beam(
    particle: str | xt.Particles | None, energies: dict[str, float | None], moment: float | None
) -> Beam:
    """What the arguments of `load` say."""
    energy = {name: finite_number(e, name) for name, e in energies.items() if e is not None}
    if len(energy) > 1:
        raise SpinError(f"{' and '.join(energy)} each set the energy. Give only one of them.")
    beam = _particle_argument(particle)
    if energy:
        # Before a script is run with it. Without a species, the lightest one sets the bounds.
        momentum((beam.species or species_named("electron")).mass0, energy)
        beam = replace(beam, energy=energy, energy_may_be_default=False)
    if moment is not None:
        beam = replace(beam, moment=finite_number(moment, "anomalous_magnetic_moment"))
    return beam


def _particle_argument(particle: str | xt.Particles | None) -> Beam:
    if particle is None:
        return Beam()
    if isinstance(particle, str) or not hasattr(particle, "p0c"):  # line.particle_ref is a proxy
        return Beam(species_named(particle))
    if len(particle.p0c) != 1:
        raise SpinError(f"particle= holds {len(particle.p0c)} particles. Give a single one.")
    return replace(beam_of(particle), energy_may_be_default=particle.p0c[0] == _DEFAULT_P0C)


def set_reference_particle(line: xt.Line, saved: Beam | None, requested: Beam) -> None:
    """Give the line the `saved` particle, changed in what is `requested`.

    `saved` is None for a line that was saved without a particle, and may stay without one.
    """
    if saved is None and requested == Beam():
        return
    saved = saved or Beam()
    species, energy = _species_and_energy(saved, requested)
    unchanged = saved.species is not None and species.has(saved.species.mass0, saved.species.q0)
    moment = saved.moment if unchanged and requested.moment is None else requested.moment
    moment = _known_moment(species) if moment is None else moment
    particle = _xtrack.reference_particle(line)
    if particle is None or species is not saved.species:
        line.particle_ref = replace(species, anomalous_magnetic_moment=moment).particle(**energy)
        return
    if requested.energy:
        line.particle_ref = particle = reference_at(line, momentum(species.mass0, energy))
    if particle.anomalous_magnetic_moment[0] != moment:  # else a knob on it would be lost
        particle.anomalous_magnetic_moment = moment


def _species_and_energy(saved: Beam, requested: Beam) -> tuple[Species, dict[str, float]]:
    species = requested.species or saved.species
    energy = requested.energy or saved.energy
    if species is None or not energy:
        missing = ["particle="] * (species is None) + ["p0c= (in eV)"] * (not energy)
        raise SpinError(
            "The input has no beam or reference particle that names both species and energy. "
            f"Give {' and '.join(missing)}."
        )
    if requested.energy_may_be_default and saved.energy:
        warn(
            "particle= has p0c = 1 GeV, which is xtrack's default, and it replaces the file's "
            "energy. Give the species by name to keep that, or p0c= to choose one."
        )
    # Naming the species that the file has already must not change the file's mass.
    by_name = species.name != "particle"
    if by_name and saved.species and species.has(saved.species.mass0, saved.species.q0):
        species = saved.species
    return species, energy


def _known_moment(species: Species) -> float:
    known = recognise(species.mass0, species.q0)
    if known is None:
        raise SpinError(
            f"The anomalous magnetic moment of a particle of mass {species.mass0:.6g} eV and "
            f"charge {species.q0:g} is not known. Give anomalous_magnetic_moment=, or particle=."
        )
    return known.anomalous_magnetic_moment
