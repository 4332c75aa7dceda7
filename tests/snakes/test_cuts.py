"""A snake inside a thick element leaves the motion as it was, or is refused."""

import re

import numpy as np
import pytest
import xtrack as xt

import xspintune as xst

MOVED = {"rot_s_rad": 0.3, "shift_x": 1e-3, "shift_y": -2e-3, "shift_s": 3e-3}
TURNED = {"rot_x_rad": 2e-3, "rot_y_rad": -3e-3, "rot_s_rad_no_frame": 0.02}
FRINGES = {"edge_entry_active": True, "edge_exit_active": True}
FACES = {"edge_entry_model": "full", "edge_exit_model": "full", "edge_entry_angle": 0.1}
FINE = {"integrator": "yoshida-6", "num_multipole_kicks": 35}
THICK = {
    "drift": (xt.Drift, {"model": "exact"}),
    "bend": (xt.Bend, {"angle": 0.2, "k1": 0.1, "edge_exit_fint": 0.5, **FACES}),
    "weak bend": (xt.Bend, {"angle": 1e-3, **FACES}),
    "rbend": (xt.RBend, {"angle": 0.2, **FACES}),
    "straight rbend": (xt.RBend, {"angle": 0.2, "rbend_model": "straight-body", **FACES, **FINE}),
    "quadrupole": (xt.Quadrupole, {"k1": 0.5, **FRINGES}),
    "skew quadrupole": (xt.Quadrupole, {"k1": 0.2, "k1s": 0.3}),
    "sextupole": (xt.Sextupole, {"k2": 20, **FINE, **FRINGES}),
    "octupole": (xt.Octupole, {"k3": 1e3, **FINE}),
    "multipole": (xt.Multipole, {"knl": [1e-3, 0.2], "isthick": True}),
    "multipole bend": (xt.Multipole, {"knl": [0.05, 0.1], "hxl": 0.05, "isthick": True}),
    "cavity": (xt.Cavity, {"voltage": 1e5, "frequency": 2e8, "phase": 3.0}),
    "crab cavity": (xt.CrabCavity, {"crab_voltage": 1e3, "frequency": 2e8}),
    "solenoid": (xt.UniformSolenoid, {"ks": 0.4, "x0": 1e-3}),
}
PLACEMENTS = {"straight": {}, "misaligned": {**MOVED, **TURNED, "rot_shift_anchor": 0.5}}


def line_with(cls, fields, complete=True, count=1):
    env = xt.Environment()
    env["knob"] = 0.0
    length = "length_straight" if cls is xt.RBend else "length"
    env.new("magnet", cls, **{length: 1.0}, **fields)
    env.new("gap", xt.Drift, length=0.5, model="exact")
    line = env.new_line(components=[*count * ["gap", "magnet"], "gap"])
    line.particle_ref = xt.Particles("proton", p0c=5e9, anomalous_magnetic_moment=1.79284734)
    line.configure_spin("auto")
    if complete:
        xst.complete_spin_transport(line)
    return line


def motion(line):
    """The coordinates and spins of a few particles after the line."""
    names = ("x", "px", "y", "py", "zeta", "delta")
    starts = np.random.default_rng(5).normal(size=(6, 4)) * np.c_[[1, 0.1, 1, 0.1, 5, 1]] * 1e-3
    particles = line.build_particles(**dict(zip(names, starts, strict=True)))
    particles.spin_x, particles.spin_y, particles.spin_z = 2 / 3, 1 / 3, 2 / 3
    line.track(particles)
    assert (particles.state > 0).all()
    return np.array([getattr(particles, n) for n in (*names, "spin_x", "spin_y", "spin_z")])


def assert_same_motion(line, before):
    after = motion(line)
    np.testing.assert_allclose(after[:6], before[:6], rtol=0, atol=1e-9)
    np.testing.assert_allclose(after[6:], before[6:], rtol=0, atol=1e-6)


def assert_refused(line, cause):
    saved = line.to_dict()
    with pytest.raises(xst.SpinError, match=cause) as error:
        xst.insert_snake(line, "idle", 0.8, angle=0)
    np.testing.assert_equal(line.to_dict(), saved)
    before, places = motion(line), re.findall(r"at=(\d+\.\d+)", str(error.value))[1:]
    assert len(places) == 2
    for number, place in enumerate(places):
        xst.insert_snake(line, f"idle{number}", float(place), angle=0)
    np.testing.assert_array_equal(motion(line), before)


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("kind", THICK)
def test_an_idle_snake_changes_nothing(kind, placement):
    cls, fields = THICK[kind]
    line = line_with(cls, {**fields, **({} if cls is xt.Drift else PLACEMENTS[placement])})
    before = motion(line)
    cuts = {"first": 0.8, "second": 1.3} if placement == "misaligned" else {"only": 0.8}
    for name, s in cuts.items():
        xst.insert_snake(line, name, s, angle=0)
        assert line.get_table()["s", name] == pytest.approx(s, abs=1e-9)
        assert_same_motion(line, before)


@pytest.mark.parametrize(
    ("cls", "fields"), [(xt.Magnet, {"k1": 0.1}), (xt.VariableSolenoid, {"ks_profile": [0, 0.1]})]
)
def test_a_class_without_slices_is_refused(cls, fields):
    assert_refused(line_with(cls, fields), "cannot cut")


@pytest.mark.parametrize(
    ("cls", "fields"),
    [
        (xt.Multipole, {"knl": ["knob", 0.1], "hxl": "knob", "isthick": True, **FINE}),
        (xt.Quadrupole, {"k1": 0.3, "k1s": "knob"}),
        (xt.Bend, {"angle": "knob", **FACES, **FINE}),
    ],
)
def test_a_knob_that_is_zero_now_acts_as_on_the_whole(cls, fields, tmp_path):
    whole, line = (line_with(cls, fields) for _ in range(2))
    xst.insert_snake(line, "idle", 0.8, angle=0)
    line.to_json(tmp_path / "line.json")
    whole["knob"] = 0.005
    for cut in (line, line.copy(), xst.load(tmp_path / "line.json")):
        cut["knob"] = 0.005
        assert_same_motion(cut, motion(whole))


@pytest.mark.parametrize(("hxl", "cause"), [(0.01, "the orbit. The"), ("knob", "moves its hxl")])
def test_a_slice_that_xtrack_would_cut_wrongly_is_refused(hxl, cause):
    line = line_with(xt.Multipole, {"knl": [0.01], "hxl": hxl, "isthick": True}, complete=False)
    line.cut_at_s([1.2], with_progress=False)
    assert_refused(line, cause)


def test_a_coarse_magnet_is_refined_with_a_warning():
    line = line_with(xt.Quadrupole, {"k1s": 0.3}, complete=False)
    exact = line_with(xt.Quadrupole, {"k1": 0.3, "rot_s_rad": -np.pi / 4}, complete=False)
    assert np.abs(motion(line) - motion(exact))[:4].max() > 1e-6
    with pytest.warns(xst.SpinWarning, match="shifts the optics.*more steps"):
        xst.insert_snake(line, "idle", 0.8, angle=0)
    np.testing.assert_allclose(motion(line)[:4], motion(exact)[:4], rtol=0, atol=1e-9)


def test_a_coarse_magnet_keeps_its_steps_if_it_stands_elsewhere_too():
    line = line_with(xt.Sextupole, {"k2": 100}, count=2)
    with pytest.warns(xst.SpinWarning, match="Raise its number of kicks"):
        xst.insert_snake(line, "idle", 0.8, angle=0)
    assert line["magnet"].num_multipole_kicks == 0


def test_a_thin_sliced_bend_can_be_cut_between_its_kicks():
    line = line_with(*THICK["bend"], complete=False)
    line.slice_thick_elements([xt.Strategy(xt.Teapot(2), element_type=xt.Bend)])
    xst.complete_spin_transport(line)
    before = motion(line)
    xst.insert_snake(line, "idle", 0.8, angle=0)
    assert_same_motion(line, before)


def test_the_parts_keep_the_taper_and_the_model_of_a_drift():
    env = xt.Environment()
    env.new("mb", xt.Bend, length=1, angle=0.01, delta_taper=-1e-3, **FACES)
    line = env.new_line(components=[env.place("mb", at=2.5)])
    line[line.element_names[0]].model = "exact"
    line.particle_ref = xt.Particles("electron", p0c=5e9)
    line.configure_radiation("mean")
    xst.insert_snake(line, "start", 0, angle=0)
    before = motion(line)
    xst.insert_snake(line, "in_drift", 0.7, angle=0)
    np.testing.assert_allclose(motion(line), before, rtol=0, atol=1e-14)
    xst.insert_snake(line, "in_bend", 2.7, angle=0)
    np.testing.assert_allclose(motion(line)[:4], before[:4], rtol=0, atol=1e-8)


def test_a_cut_drift_follows_the_knob_on_its_length():
    env = xt.Environment()
    line = env.new_line(components=[env.new("end", xt.Marker, at=2.0)])
    line["gap"] = 2.0
    line[line.element_names[0]].length = "gap"
    xst.insert_snake(line, "idle", 0.5, angle=0)
    line["gap"] = 4.0
    assert line.get_table().rows[["idle", "end"]].s.tolist() == [1.0, 4.0]


def test_an_element_with_the_name_of_xtracks_marker_is_not_replaced():
    line = line_with(*THICK["quadrupole"])
    line.env.new("magnet_exit", xt.Multipole, knl=[1e-3])
    assert_refused(line, "replacing the element 'magnet_exit'")
