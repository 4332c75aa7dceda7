"""Checking and completing whole lines: what changes, what must not, and what comes after."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt

import xspintune as xst
from xspintune import _xtrack
from xspintune.elements import tracker_cache
from xspintune.transport import (
    check_spin_transport,
    complete,
    complete_spin_transport,
    declare_spin_transparent,
    transport_warning,
)
from xspintune.transport.orbit_models import use_second_order_models

DATA = Path(__file__).parents[1] / "data"
COORDINATES = ("x", "px", "y", "py", "zeta", "delta")


def ring(compose=False, **knobs):
    """Eight cells with repeated names, a replica, knobs and every kind of mendable element."""
    env = xt.Environment()
    env.vars.update({"kf": 0.5, "kick": 0.0, "skew": 0.0, "sol": 0.0, "roll": 0.0, **knobs})
    env.new("qf", xt.Quadrupole, length=0.4, k1="kf", k1s="skew", rot_s_rad="roll")
    env.new("qd", xt.Multipole, knl=[0, -0.3])
    env.new("qd2", "qd", mode="replica")
    env.set("qf", edge_entry_active=True, edge_exit_active=True)
    full_edges = {"edge_entry_model": "full", "edge_exit_model": "full"}
    env.new("mb", xt.RBend, length_straight=2, angle=np.pi / 8, **full_edges)
    env.new("d", xt.Drift, length=0.7)
    env.new("kicker", xt.Multipole, ksl=["kick"])
    env.new("solenoid", xt.UniformSolenoid, length=1, ks="sol")
    env.new("rf", xt.Cavity, voltage=1e5, harmonic=10)
    cells = [["qf", "d", "mb", "d", qd, "d", "mb", "d"] for qd in 4 * ["qd", "qd2"]]
    names = [*np.concatenate(cells).tolist(), "kicker", "solenoid", "rf"]
    line = env.new_line(name="ring", components=names, compose=compose)
    line.particle_ref = xt.Particles("proton", p0c=3e9, anomalous_magnetic_moment=1.79284734)
    return line


def completed(**knobs):
    line = ring(**knobs)
    complete_spin_transport(line)
    return line


def one_turn(line):
    offsets = np.random.default_rng(2).normal(scale=3e-4, size=(6, 5))
    particles = line.build_particles(
        **dict(zip(COORDINATES, offsets, strict=True)), spin_x=0.6, spin_y=0.8
    )
    line.track(particles)
    return particles


def spins(line):
    particles = one_turn(line)
    return np.array([particles.spin_x, particles.spin_y, particles.spin_z])


def message(line, actions):
    with _xtrack.spin_tracking(line, kill_rf=True):
        return transport_warning(line, line.twiss4d(), actions)


def test_check_names_reason_and_size():
    line = ring(kick=1e-4, sol=0.1)
    found = check_spin_transport(line)
    assert list(found.name) == ["qf", "mb", "qd", "qd2", "kicker", "solenoid", "rf"]
    assert found.mendable.all()
    assert found["reason", "kicker"] == "the kick turns no spin"
    g_gamma = 1.79284734 * line.particle_ref.gamma0[0]
    assert found["size", "kicker"] == pytest.approx((1 + g_gamma) * 1e-4, rel=2e-3)


def test_check_goes_by_behaviour():
    line = ring()
    assert "kicker" not in check_spin_transport(line).name
    line["qf"].num_multipole_kicks = 2000
    line["qd"].length = 0.1  # with which xtrack turns the spin
    assert {"qf", "qd", "qd2"}.isdisjoint(check_spin_transport(line, accuracy=1e-3).name)


@pytest.mark.parametrize("compose", [False, True])
def test_check_leaves_the_line_alone(compose):
    line = ring(compose)
    before = repr(line.to_dict())
    assert len(check_spin_transport(line)) > 0
    assert repr(line.to_dict()) == before
    assert line.tracker is None and line.mode == ("compose" if compose else "normal")


def test_completion_keeps_orbit_optics_and_tables():
    lines = ring(kick=1e-4, sol=0.1), completed(kick=1e-4, sol=0.1)
    before, after = map(one_turn, lines)
    for name in COORDINATES:
        np.testing.assert_allclose(getattr(after, name), getattr(before, name), rtol=0, atol=1e-13)
    before, after = (line.twiss4d(strengths=True, radiation_integrals=True) for line in lines)
    for column in ("length", "angle", "k0l", "k1l", "k0sl", "ks"):
        assert after[column].sum() == pytest.approx(before[column].sum(), abs=1e-12)
    for name in ("qx", "qy", "rad_int_i2", "rad_int_i4"):
        assert after[name] == pytest.approx(before[name], rel=1e-8)
    assert list(after.rows["q.*"].name) == list(before.rows["q.*"].name)
    before, after = (line.survey() for line in lines)
    assert (after.X[-1], after.Z[-1]) == pytest.approx((before.X[-1], before.Z[-1]), abs=1e-12)


def test_second_call_changes_nothing():
    line = completed(skew=0.05)
    line.build_tracker()
    before, tracker = repr(line.to_dict()), line.tracker
    assert len(complete_spin_transport(line)) == len(check_spin_transport(line)) == 0
    assert repr(line.to_dict()) == before and line.tracker is tracker


def test_accuracy_can_be_changed():
    line, count = completed(sol=1.0), len(completed())
    results = {}
    for accuracy in (1e-2, 1e-6, 1e-11):
        assert "accuracy changed" in complete_spin_transport(line, accuracy).action
        assert len(line) == count
        results[accuracy] = spins(line)
    coarse, fine = (np.abs(results[each] - results[1e-11]).max() for each in (1e-2, 1e-6))
    assert fine < 3e-7 < coarse / 100


def test_coarse_focusing_is_refined_but_a_thin_lens_model_is_kept():
    def focusing(bend):
        particles = xt.Particles(p0c=1e9, y=1e-6)
        xt.Line([bend]).track(particles)
        return particles.py[0] / 1e-6

    automatic, chosen = (xt.Bend(length=4, angle=1e-3, k1=-0.05) for _ in range(2))
    for bend in (automatic, chosen):
        bend.edge_entry_active = bend.edge_exit_active = False
    chosen.integrator, chosen.num_multipole_kicks = "teapot", 4
    exact, as_chosen = -np.sqrt(0.05) * np.sin(4 * np.sqrt(0.05)), focusing(chosen)
    assert abs(focusing(automatic) / exact - 1) > 1e-4
    report = complete_spin_transport(xt.Line([automatic, chosen]))
    assert list(report.action) == ["refined", "corrected"]
    assert focusing(automatic) == pytest.approx(exact, rel=1e-8)
    assert focusing(chosen) == as_chosen


def test_corrections_follow_knobs_edits_and_energy():
    knobs = {"kf": 0.45, "kick": 1e-4, "skew": 0.02, "sol": 0.2, "roll": 0.01}
    early, late = completed(), ring(**knobs)
    at_rest = spins(early)
    early.vars.update(knobs)
    for line in (early, late):
        line["qd"].knl[1], line["mb"].shift_y = -0.31, 1e-3
        line.particle_ref.p0c = 9e9
    complete_spin_transport(late)
    assert np.abs(spins(early) - at_rest).max() > 0.1
    np.testing.assert_allclose(spins(early), spins(late), rtol=0, atol=1e-9)


def from_json(line, folder):
    line.to_json(folder / "line.json")
    return xt.load(folder / "line.json", classes=xst.element_classes)


def rebuilt(line, _):
    line.discard_tracker()
    line.build_tracker(_context=xo.ContextCpu())
    return line


@pytest.mark.parametrize(
    "transform",
    [
        from_json,
        lambda line, folder: (line.to_json(folder / "l.json"), xst.load(folder / "l.json"))[1],
        lambda line, _: line.copy(),
        lambda line, _: line.copy(shallow=True),
        rebuilt,
    ],
)
@pytest.mark.parametrize("sliced", [False, True])
def test_completed_line_survives(transform, sliced, tmp_path):
    line = ring(sol=0.2, kick=1e-4)
    if sliced:
        line.slice_thick_elements([xt.Strategy(xt.Uniform(2, mode="thick"))])
    complete_spin_transport(line)
    expected = spins(line)
    other = transform(line, tmp_path)
    np.testing.assert_allclose(spins(other), expected, rtol=0, atol=1e-9)
    assert len(check_spin_transport(other)) == 0


def test_completed_line_can_be_pickled():
    line = xst.load(DATA / "solenoid_snake.madx")
    complete_spin_transport(line)
    expected = spins(line)
    other = pickle.loads(pickle.dumps(line))
    other.discard_tracker()
    np.testing.assert_array_equal(spins(other), expected)


def test_line_in_compose_mode_is_completed():
    line = ring(compose=True)
    complete_spin_transport(line)
    np.testing.assert_allclose(spins(line), spins(completed()), rtol=0, atol=1e-13)


def test_other_lines_of_the_environment_are_left_alone():
    first = ring(sol=0.2)
    second = first.copy(shallow=True)
    complete_spin_transport(first)
    expected = spins(first)
    assert second.element_names == ring().element_names
    complete_spin_transport(second, accuracy=0.1)
    np.testing.assert_array_equal(spins(first), expected)


@pytest.mark.parametrize(
    "edit",
    [
        lambda line: line.slice_thick_elements(
            [xt.Strategy(None), xt.Strategy(xt.Teapot(4), name="qf|mb")]
        ),
        lambda line: line.cut_at_s([2.0]),
    ],
)
def test_edits_are_noticed_and_mended(edit):
    line, fresh = completed(kick=1e-4), ring(kick=1e-4)
    edit(line)
    edit(fresh)
    assert len(check_spin_transport(line)) > 0
    assert "complete_spin_transport(line) again" in message(line, (0, 0, 0))
    assert "removed" in complete_spin_transport(line).action
    complete_spin_transport(fresh)
    assert message(line, (1e-6, 1e-6, 0)) is None
    np.testing.assert_allclose(spins(line), spins(fresh), rtol=0, atol=1e-9)


def test_the_correction_of_a_removed_magnet_is_harmless_and_is_tidied_up():
    line = completed(kick=1e-4)
    line.remove("kicker")
    assert message(line, (1e-6, 1e-6, 0)) is None
    before = spins(line)
    assert list(complete_spin_transport(line).action) == ["removed"]
    np.testing.assert_array_equal(spins(line), before)


def test_markers_and_cycling_do_no_harm():
    line = completed()
    names = list(line.element_names)
    line.env.new("mark", xt.Marker)
    line.element_names = [*names[1:], names[0], "mark"]
    assert len(check_spin_transport(line)) == 0


def test_failure_leaves_the_line_as_it_was(monkeypatch):
    def fail(*_):
        raise MemoryError

    line = ring(skew=0.05)
    before = repr(line.to_dict())
    monkeypatch.setattr(complete, "_correction_for", fail)
    with pytest.raises(MemoryError):
        complete_spin_transport(line)
    assert repr(line.to_dict()) == before


class ForeignKick:
    """A class that nobody has told xspintune about."""

    def __init__(self, turns_spin):
        self.turns_spin, self.calls = turns_spin, 0

    def track(self, particles):
        self.calls += 1
        cosine, sine = np.cos(1e-4), np.sin(1e-4)
        pz = np.sqrt((1 + particles.delta) ** 2 - particles.px**2 - particles.py**2)
        particles.px = cosine * particles.px + sine * pz
        if self.turns_spin:
            x, z = particles.spin_x.copy(), particles.spin_z.copy()
            particles.spin_x, particles.spin_z = cosine * x + sine * z, cosine * z - sine * x


class Broken:
    def track(self, particles):
        raise RuntimeError("needs its partner")


def test_foreign_classes_are_judged_by_behaviour():
    elements = {"right": ForeignKick(True), "wrong": ForeignKick(False), "broken": Broken()}
    found = check_spin_transport(xt.Line(elements=elements, element_names=list(elements)))
    assert list(found.name) == ["wrong", "broken"]
    assert "needs its partner" in found["reason", "broken"]
    assert elements["wrong"].calls == 0


class CompiledKick(xt.BeamElement):
    _xofields = {"kick": xo.Float64}
    allow_kernel_compilation = True
    _extra_c_sources = [
        """
        GPUFUN void CompiledKick_track_local_particle(CompiledKickData el, LocalParticle* part0) {
            START_PER_PARTICLE_BLOCK(part0, part);
                LocalParticle_add_to_py(part, CompiledKickData_get_kick(el));
            END_PER_PARTICLE_BLOCK;
        }
        """
    ]


def test_compiled_foreign_class_is_reported(monkeypatch):
    monkeypatch.setattr(tracker_cache, "_FLAGS", ("-O0", "-g0", "-w"))  # compiles sooner
    line = xt.Line(elements={"off": CompiledKick(), "on": CompiledKick(kick=1e-5)})
    line.particle_ref = ring().particle_ref.copy()
    complete_spin_transport(line)
    found = check_spin_transport(line)
    assert list(found.name) == ["on"]
    g_gamma = 1.79284734 * line.particle_ref.gamma0[0]
    assert found["size", "on"] == pytest.approx((1 + g_gamma) * 1e-5, rel=2e-3)


def test_correction_of_a_vanished_slice_is_harmless(tmp_path):
    line = ring()
    line.cut_at_s([2.0])
    complete_spin_transport(line)
    line.cut_at_s([1.5])
    assert np.isfinite(spins(from_json(line, tmp_path))).all()


def test_transparent_elements_are_left_alone(tmp_path):
    line = ring()
    line.append("phase", xt.FirstOrderTaylorMap(m1=np.eye(6) + np.diag([0, 0, 0.01, 0, 0], -1)))
    assert complete_spin_transport(line)["action", "phase"] == "not mended"
    assert "declare_spin_transparent" in message(line, (0, 1e-7, 0))
    count = len(line)
    declare_spin_transparent(line, "phase")
    declare_spin_transparent(line, ["qd"])
    assert len(line) == count - 8  # the corrections of qd and of its replica
    assert message(line, (0, 1e-7, 0)) is None
    assert len(complete_spin_transport(from_json(line, tmp_path))) == 0


def test_concern_depends_on_the_amplitude():
    line = ring()
    assert message(line, (0, 0, 0)) is None
    assert message(line, (1e-16, 1e-16, 0)) is None
    assert "xst.complete_spin_transport" in message(line, (0, 1e-8, 0))
    line["kick"] = 1e-4
    assert "xst.complete_spin_transport" in message(line, (0, 0, 0))
    complete_spin_transport(line)
    assert message(line, (1e-5, 1e-5, 0)) is None


def test_concern_sees_sector_edges_which_deflect_nothing():
    line = xst.load(DATA / "fodo.madx")
    for name in ("qf", "qd", "qdx"):
        line[name].num_multipole_kicks = 100
    assert message(line, (0, 1e-7, 0)) is None
    line["mb"].edge_entry_active = True
    assert "'mb'" in message(line, (0, 1e-7, 0))


def test_radiation_and_polarization_analysis_still_work():
    lines = [xst.load(DATA / "pole_faces.madx", particle="electron", p0c=1.5e9) for _ in range(2)]
    for line in lines:
        line.append("rf", xt.Cavity(voltage=2e6, harmonic=100, phase=np.pi))
        line["qdx"].shift_y = 1e-4
        line["qf"].num_multipole_kicks = line["qd"].num_multipole_kicks = 10
    complete_spin_transport(lines[1])
    bare, mended = (line.twiss(polarization_analysis=True) for line in lines)
    assert mended.spin_polarization_eq == pytest.approx(bare.spin_polarization_eq, rel=1e-2)

    line = lines[1]
    line.particle_ref.anomalous_magnetic_moment = 0
    line.configure_radiation("quantum")
    particles = line.build_particles(y=np.full(20, 1e-3), spin_z=1)
    line.track(particles)
    # Photons move the orbit after xtrack has turned the spin, which limits the agreement.
    assert particles.delta.std() > 1e-6
    np.testing.assert_allclose(particles.spin_y, particles.py, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda line: check_spin_transport(line.env), "Expected an xtrack Line"),
        (lambda line: complete_spin_transport("ring.madx"), "xst.load"),
        (lambda line: complete_spin_transport(line, 0), "accuracy=0"),
        (lambda line: complete_spin_transport(line, np.nan), "accuracy=nan"),
        (lambda line: check_spin_transport(line, "fine"), "accuracy='fine'"),
        (lambda line: declare_spin_transparent(line, ["qf", "qq"]), "no element called 'qq'"),
        (lambda line: declare_spin_transparent(line, 3), "no element called 3"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xst.SpinError, match=message):
        call(ring())


def thin_ring(slices, lrad):
    """The pole-face ring as MAD-X's makethin writes it, with the side of the edges not marked."""
    thick = xst.load(DATA / "pole_faces.madx")
    elements = []
    for magnet in (thick.get(name) for name in thick.element_names):
        if isinstance(magnet, xt.Drift):
            elements.append(xt.Drift(length=magnet.length))
            continue
        step, h = magnet.length / slices, getattr(magnet, "h", 0)
        # Without a length, a thin bend has no focusing of its own.
        knl = [h * step, magnet.k1 * step]
        kick = xt.Multipole(knl=knl, hxl=h * step, length=step if lrad or h else 0)
        edge = [xt.DipoleEdge(k=h, e1=magnet.edge_entry_angle)] if h else []
        half = xt.Drift(length=step / 2)
        elements += [*edge, *slices * [half, kick, half], *edge]
    line = xt.Line(elements=elements, particle_ref=thick.particle_ref.copy())
    use_second_order_models(line)
    return line


def sliced_ring(slices, mode):
    line = xst.load(DATA / "pole_faces.madx")
    line.slice_thick_elements([xt.Strategy(xt.Teapot(slices, mode=mode))])
    return line


def tune_and_p_lim(line):
    complete_spin_transport(line)
    field = xst.spin_field(line, jy=1e-5, torus="linear", maps="tracked", method="4d")
    return np.array([field.spin_tune, field.p_lim])


def test_thick_sliced_and_thin_rings_converge_to_one_field():
    thick = tune_and_p_lim(xst.load(DATA / "pole_faces.madx"))
    assert np.abs(tune_and_p_lim(sliced_ring(3, "thick")) - thick).max() < 1e-9
    for build in (
        lambda slices: sliced_ring(slices, "thin"),
        lambda slices: thin_ring(slices, lrad=True),
        lambda slices: thin_ring(slices, lrad=False),
    ):
        coarse, fine = (tune_and_p_lim(build(slices)) for slices in (4, 8))
        tune_error, p_lim_error = np.abs((4 * fine - coarse) / 3 - thick)
        # The tune has moved by 5e-4 and P_lim by 2e-4. Thin bends lack a second-order orbit term.
        assert tune_error < 1e-6 and p_lim_error < 1e-8


def test_optimized_line_can_be_completed():
    line, plain = ring(kick=1e-4, sol=0.2), ring(kick=1e-4, sol=0.2)
    line.build_tracker(compile=False)
    line.optimize_for_tracking(compile=False, verbose=False)
    assert "SimpleThinQuadrupole" in complete_spin_transport(line).element_type
    complete_spin_transport(plain)
    np.testing.assert_allclose(spins(line), spins(plain), rtol=0, atol=1e-7)


def test_hera_p_reaches_its_tunes_and_is_silent(shared):
    line = xst.load(shared / "lattices" / "hera_p.madx")
    assert "complete_spin_transport" in message(line, (0, 1e-9, 0))
    complete_spin_transport(line)
    twiss = line.twiss4d()
    assert (twiss.qx, twiss.qy) == pytest.approx((31.27898473, 32.27253272), abs=3e-7)
    assert message(line, (5e-8, 5e-8, 0)) is None
    assert len(check_spin_transport(line)) == 0
