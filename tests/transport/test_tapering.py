"""Lines with radiation on and tapered: what completion and snakes keep, and what spins follow."""

import numpy as np
import pytest
import xtrack as xt

import xspintune as xst

TAPER = 0.05
TAPER_ONLY = 4  # a flag with which xtrack tapers and does not radiate
EDGES = {"edge_entry_angle": 0.1, "edge_exit_angle": -0.05}
FULL = {"edge_entry_model": "full", "edge_exit_model": "full", **EDGES}
FRINGES = {"length": 1, "edge_entry_active": True, "edge_exit_active": True}
# Each takes the factor on its strengths.
MAGNETS = {
    "weak bend": lambda f: xt.Bend(length=2, angle=0.01, k0=0.005 * f, **EDGES),
    "bend": lambda f: xt.Bend(length=2, angle=0.2, k0=0.1 * f, k1=0.1 * f, ksl=[1e-3 * f], **FULL),
    "rbend": lambda f: xt.RBend(
        length_straight=2, angle=0.2, k0=0.1 * f, rbend_model="straight-body", **FULL
    ),
    "quadrupole": lambda f: xt.Quadrupole(k1=0.5 * f, knl_rel=[0, 0, 30], **FRINGES),
    "sextupole": lambda f: xt.Sextupole(k2=80 * f, k2s=20 * f, **FRINGES),
    "multipole": lambda f: xt.Multipole(knl=[0.01 * f, 0.3 * f], hxl=0.01, length=0.5),
    "solenoid": lambda f: xt.UniformSolenoid(length=2, ks=0.4, knl=[1e-3 * f, 0.1 * f]),
}


def ends(element, mode=None, **fields):
    """A particle's orbit and spin after the completed element, all of whose parts get `fields`."""
    line = xt.Line(elements={"it": element})
    line.particle_ref = xt.Particles("electron", p0c=5e9, anomalous_magnetic_moment=1.16e-3)
    if mode:
        line.slice_thick_elements([xt.Strategy(xt.Uniform(2, mode=mode))], with_progress=False)
    xst.complete_spin_transport(line)
    for name, value in fields.items():
        # Slices take the flag from their parent.
        for part in [element] if name == "radiation_flag" else line.element_dict.values():
            if hasattr(part, name):
                setattr(part, name, value)
    particle = line.build_particles(x=2e-3, px=-1e-3, y=3e-3, py=1e-3, spin_x=0.6, spin_y=0.8)
    line.track(particle)
    names = ("x", "px", "y", "py", "delta", "spin_x", "spin_y", "spin_z")
    return np.array([getattr(particle, name)[0] for name in names])


@pytest.mark.parametrize(
    "case, mode",
    [
        *((case, None) for case in MAGNETS),
        *((case, mode) for case in ("bend", "rbend", "quadrupole") for mode in ("thick", "thin")),
    ],
)
def test_a_taper_acts_as_stronger_fields_do(case, mode):
    build = MAGNETS[case]
    stronger, plain = ends(build(1 + TAPER), mode), ends(build(1), mode)
    assert np.abs(stronger - plain)[5:].max() > 1e-5
    tapered = ends(build(1), mode, delta_taper=TAPER, radiation_flag=TAPER_ONLY)
    np.testing.assert_allclose(tapered, stronger, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(ends(build(1), mode, delta_taper=TAPER), plain)


@pytest.mark.parametrize("model, factor", [("linear", 1 + TAPER), ("full", 1)])
def test_a_dipole_edge_is_tapered_only_in_its_linear_model(model, factor):
    tapered = ends(xt.DipoleEdge(k=0.1, e1=0.2, model=model), delta_taper=TAPER)
    expected = ends(xt.DipoleEdge(k=0.1 * factor, e1=0.2, model=model))
    np.testing.assert_allclose(tapered, expected, rtol=0, atol=1e-13)


def electron_ring():
    env = xt.Environment()
    fringes = {"edge_entry_active": True, "edge_exit_active": True}
    env.new("qf", xt.Quadrupole, length=0.4, k1=0.7, **fringes)
    env.new("qd", xt.Quadrupole, length=0.4, k1=-0.7, **fringes)
    env.new("mb", xt.Bend, length=2, angle=np.pi / 8)
    env.new("d", xt.Drift, length=0.7)
    env.new("rf", xt.Cavity, voltage=5e6, harmonic=100, phase=np.pi)
    line = env.new_line(components=[*8 * ["qf", "d", "mb", "d", "qd", "d", "mb", "d"], "rf"])
    line.configure_bend_model(edge="full")
    line.particle_ref = xt.Particles("electron", p0c=2.9e9, anomalous_magnetic_moment=1.15965e-3)
    return line


def tapered(line):
    line.replace_all_repeated_elements()
    line.configure_radiation("mean")
    line.compensate_radiation_energy_loss(verbose=False)
    return line


def settings(line, names):
    fields = ("radiation_flag", "delta_taper", "phase_taper", "voltage")
    values = [[getattr(line.get(name), field, 0) for field in fields] for name in names]
    return line._radiation_model, line._needs_rng, values


def radiating_orbit(line, names):
    table = line.twiss().rows[names]
    return np.array([table.x, table.delta])


def test_tapering_before_and_after_completion_agree():
    before, after = tapered(electron_ring()), electron_ring()
    bare = before.twiss(radiation_analysis=True)
    for line in (before, after):
        xst.complete_spin_transport(line)
    before.compensate_radiation_energy_loss(verbose=False)  # needs a tracker
    first, second = (line.twiss(radiation_analysis=True) for line in (before, tapered(after)))
    assert np.ptp(bare.delta) > 1e-4
    for name in ("qx", "energy_loss", "eq_gemitt_x", "eq_gemitt_zeta"):
        assert first[name] == pytest.approx(bare[name], rel=1e-6)
        assert second[name] == pytest.approx(bare[name], rel=1e-6)


@pytest.mark.parametrize("model", ["mean", "quantum"])
def test_completion_and_snakes_keep_the_radiation_and_the_taper(model):
    line = tapered(electron_ring())
    names = [name for name in line.element_names if name.startswith(("q", "mb", "rf"))]
    places = [name for name in names if name.startswith("qd")]
    orbit = radiating_orbit(line, places)
    line.configure_radiation(model)
    before = settings(line, names)
    assert set(xst.check_spin_transport(line).name) == set(names)
    xst.complete_spin_transport(line)
    xst.insert_snake(line, "point", at=line.get_table()["s", "mb.5"] + 0.8)
    xst.insert_solenoid_snake(line, "solenoid", at="d.9", angle=0.0, length=0.5)
    xst.insert_helical_snake(line, "helix", at="d.13", angle=0.1, length=0.1, gaps=(0, 0, 0))
    assert len(xst.check_spin_transport(line)) == 0
    assert settings(line, names) == before
    new = [name for name in line.element_names if isinstance(line.get(name), xst.HelicalDipole)]
    assert {line[name].radiation_flag for name in new} == {line["mb.0"].radiation_flag}

    for name in new:
        line[name].field = 0
    line.configure_radiation("mean")
    # The bend that was cut radiates in other steps. Without its taper, the orbit would move 2 mm.
    np.testing.assert_allclose(radiating_orbit(line, places), orbit, rtol=0, atol=1e-5)
    line.compensate_radiation_energy_loss(verbose=False)
