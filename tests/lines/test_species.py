import numpy as np
import pytest

from xspintune import SpinError
from xspintune.lines.species import recognise, reference_particle

# Mass in MeV, charge, and G, from the Particle Data Group and CODATA.
SPECIES = {
    "electron": (0.51099895, -1, 0.00115965218),
    "positron": (0.51099895, 1, 0.00115965218),
    "muon-": (105.6583755, -1, 0.0011659206),
    "muon+": (105.6583755, 1, 0.0011659206),
    "proton": (938.272088, 1, 1.79284734),
    "antiproton": (938.272088, -1, 1.79284734),
    "deuteron": (1875.612943, 1, -0.14298727),
    "helion": (2808.391607, 2, -4.1841537),
}


@pytest.mark.parametrize("name", SPECIES)
def test_mass_charge_and_moment(name):
    mass, charge, moment = SPECIES[name]
    particle = reference_particle(name, p0c=5e9)
    assert particle.mass0 == pytest.approx(mass * 1e6, rel=1e-8)
    assert particle.q0 == charge
    assert particle.anomalous_magnetic_moment[0] == pytest.approx(moment, rel=1e-6)
    assert recognise(mass * 1e6, charge).name == name


@pytest.mark.parametrize(
    ("alias", "name"),
    [
        ("Protons", "proton"),
        ("anti-proton", "antiproton"),
        ("e+", "positron"),
        ("e-", "electron"),
        ("posmuon", "muon+"),
        ("muon", "muon-"),
        ("mu_plus", "muon+"),
        ("He-3", "helion"),
    ],
)
def test_aliases(alias, name):
    particle = reference_particle(alias, gamma0=10)
    assert recognise(particle.mass0, particle.q0).name == name


@pytest.mark.parametrize("name", ["p0c", "energy0", "gamma0", "kinetic_energy0"])
def test_each_way_to_give_the_energy(name):
    value = getattr(reference_particle("helion", p0c=2e9), name)[0]
    assert reference_particle("helion", **{name: value}).p0c[0] == pytest.approx(2e9, rel=1e-12)


@pytest.mark.parametrize(("mass", "charge"), [(939.294e6, -1), (2808.92e6, 1), (3727.38e6, 2)])
def test_hydride_triton_and_alpha_are_not_taken_for_others(mass, charge):
    assert recognise(mass, charge) is None


@pytest.mark.parametrize(
    ("name", "energy", "cause"),
    [
        ("pion", {"p0c": 1e9}, "Unknown particle"),
        ("proton", {}, "exactly one"),
        ("proton", {"p0c": 1e9, "gamma0": 2}, "exactly one"),
        ("proton", {"energy0": 805}, "in eV"),
        ("proton", {"p0c": np.nan}, "finite"),
    ],
)
def test_bad_input(name, energy, cause):
    with pytest.raises(SpinError, match=cause):
        reference_particle(name, **energy)
