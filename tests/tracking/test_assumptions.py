"""Rings that are not as the method assumes are solved rightly, or refused by their true cause."""

import numpy as np
import pytest
import xtrack as xt
from rings import advanced, folded, state_of, tracked_spins

import xspintune as xst

G, ELECTRON_G = 1.79284734463, 0.00115965218
CELL = ["qf", "d", "mb", "d", "qd", "d", "mb", "d"]


def ring(first=None, middle=None, last=None, species="proton", p0c=5.1e9, voltage=2e5, cell=CELL):
    """Six cells and a cavity, with further elements at the start, the middle and the end."""
    env = xt.Environment()
    env.new("qf", xt.Multipole, length=0.4, knl=[0, 0.24])
    env.new("qd", xt.Multipole, length=0.4, knl=[0, -0.22])
    env.new("sextupole", xt.Multipole, knl=[0, 0, 8.0])
    env.new("mb", xt.Bend, length=2.5, angle=np.pi / 6, model="bend-kick-bend")
    env.new("d", xt.Drift, length=0.8, model="exact")
    env.new("mid", xt.Marker)
    env.new("rf", xt.Cavity, voltage=voltage, harmonic=4, phase=np.pi)
    first, middle, last = first or {}, middle or {}, last or {}
    for name, element in {**first, **middle, **last}.items():
        env.elements[name] = element
    line = env.new_line(components=[*first, *3 * cell, *middle, "mid", *3 * cell, *last, "rf"])
    line.configure_bend_model(edge="full")
    moment = G if species == "proton" else ELECTRON_G
    line.particle_ref = xt.Particles(species, p0c=p0c, anomalous_magnetic_moment=moment)
    xst.complete_spin_transport(line)
    return line


def flat_tune(line):
    return line.particle_ref.anomalous_magnetic_moment[0] * line.particle_ref.gamma0[0] % 1


def two_energy_ring(species, p0c, step, voltage):
    mass = xt.Particles(species).mass0
    low, high = np.hypot(mass, p0c), np.hypot(mass, p0c + step)
    up, down = (
        {
            f"cavity{sign}": xt.Cavity(voltage=sign * (high - low), phase=np.pi / 2),
            f"reference{sign}": xt.ReferenceEnergyIncrease(Delta_p0c=sign * step),
        }
        for sign in (1, -1)
    )
    line = ring(middle=up, last=down, species=species, p0c=p0c, voltage=voltage)
    return line, low / mass, high / mass


def test_an_ac_dipole_or_exciter_is_refused_whenever_it_acts_and_passes_when_off():
    late = [70_001, 70_003, 70_005, 70_007]
    dipole = xt.ACDipole(volt=0, freq=0.79, lag=0, ramp=late, plane="v")
    exciter = xt.Exciter(
        knl=[0.0], samples=[1.0, -1.0], sampling_frequency=1e6, frev=1e6, start_turn=123_456
    )
    line = ring(first={"dipole": dipole, "exciter": exciter})
    field = xst.spin_field(line, jy=1e-6)
    particles = field.build_particles()
    line["dipole"].volt = 1e-3
    assert not field.is_current()
    for analysis in (
        xst.spin_field,
        xst.closed_orbit_spin,
        xst.stroboscopic_average,
        lambda line: xst.scan(line, jy=[0, 1e-6]),
        lambda line: xst.locate_particles(line, particles),
        lambda line: xst.align_spins(line, particles),
        lambda line: xst.beam_polarization(line, nemitt_y=1e-6),
        lambda line: xst.resonance_strengths(line, jy=1e-6, g_gamma=(9, 10)),
    ):
        with pytest.raises(xst.SpinError, match=r"'dipole' \(ACDipole\).*turn to turn"):
            analysis(line)
    line["dipole"].volt, line["exciter"].knl[0] = 0, 1e-6
    with pytest.raises(xst.SpinError, match=r"'exciter' \(Exciter\).*turn to turn"):
        xst.spin_field(line)


def test_a_cavity_on_absolute_time_must_be_in_step_with_the_turn():
    line = ring()
    expected = xst.spin_field(line, jzeta=1e-5, at="mid")
    line["rf"].harmonic, line["rf"].absolute_time = 0, True
    line["rf"].frequency = 4 * 299792458 * line.particle_ref.beta0[0] / line.get_length()
    line["rf"].phase -= 8 * np.pi
    found = xst.spin_field(line, jzeta=1e-5, at="mid")
    assert found.orbit_tunes == pytest.approx(expected.orbit_tunes, abs=1e-8)
    line["rf"].frequency += 1.0
    with pytest.raises(xst.SpinError, match=r"'rf' runs on absolute time"):
        xst.spin_field(line)


def test_an_rf_multipole_on_absolute_time_must_be_in_step_too():
    line = ring()
    line.append("wobble", xt.RFMultipole(knl=[0, 1e-4], frequency=1.234e6, absolute_time=True))
    with pytest.raises(xst.SpinError, match=r"'wobble' runs on absolute time"):
        xst.spin_field(line)


def test_an_energy_program_is_held_at_the_present_energy():
    line = ring()
    line.energy_program = xt.EnergyProgram(t_s=np.array([0, 1.0]), p0c=np.array([5.1e9, 6e9]))
    line["t_turn_s"] = 0.5
    program = line.energy_program
    assert xst.closed_orbit_spin(line).spin_tune == pytest.approx(flat_tune(line), abs=1e-9)
    assert line.energy_program is program


def test_a_reference_energy_that_does_not_come_back_is_refused():
    line = ring(middle={"gain": xt.ReferenceEnergyIncrease(Delta_p0c=1e3)})
    with pytest.raises(xst.SpinError, match=r"no two turns are the same.*'gain'"):
        xst.spin_field(line)


@pytest.mark.parametrize(
    "beam", [("electron", 1.05e9, 2e7, 3e6), ("proton", 5.1e9, 3e8, 2e5)], ids=lambda beam: beam[0]
)
def test_a_ring_with_two_energies_has_one_tune_at_every_place(beam):
    line, low, high = two_energy_ring(*beam)
    tune = line.particle_ref.anomalous_magnetic_moment[0] * (low + high) / 2 % 1
    assert xst.closed_orbit_spin(line, at="mid").spin_tune == pytest.approx(tune, abs=1e-8)
    here, there = (xst.spin_field(line, jy=1e-6, at=at) for at in (None, "mid"))
    assert there.spin_tune - tune == pytest.approx(here.spin_tune - tune, rel=1e-3)
    assert xst.field_at(here, "mid").p_lim == pytest.approx(there.p_lim, abs=1e-9)
    located = xst.locate_particles(line, there.build_particles(phi_y=1.0))
    assert located.jy[0] == pytest.approx(1e-6, rel=1e-6)
    with pytest.raises(xst.SpinError, match="at another energy"):
        xst.spin_field(line, method="4d")


def test_the_build_up_rate_goes_with_the_mean_fifth_power_of_the_energy():
    line, low, high = two_energy_ring("electron", 1.05e9, 2e7, 3e6)
    flat = xst.derbenev_kondratenko(ring(species="electron", p0c=1.05e9, voltage=3e6), 0, 0, 0)
    result = xst.derbenev_kondratenko(line, 0, 0, 0)
    assert flat.buildup_time / result.buildup_time == pytest.approx((1 + (high / low) ** 5) / 2)
    assert result.energy_loss / flat.energy_loss == pytest.approx((1 + (high / low) ** 4) / 2)


def test_a_line_that_starts_inside_an_orbit_bump():
    kicks = {"first": {"close": xt.Multipole(knl=[0.05])}}
    kicks["last"] = {"open": xt.Multipole(knl=[-0.05])}
    line = ring(**kicks, cell=[*CELL[:4], "sextupole", *CELL[4:]])
    line.twiss_default["co_search_at"] = "mid"
    field = xst.spin_field(line)
    assert field.method == "6d"
    assert field.spin_tune == pytest.approx(flat_tune(line), abs=1e-8)


@pytest.mark.parametrize(
    "defaults",
    [
        {"reverse": True, "values_at_element_exit": True, "hide_thin_groups": True},
        {"num_turns": 2, "zero_at": "mid", "zeta0": 0.1},
        {"start": "mid", "end": "rf", "betx": 1.0, "bety": 1.0},
        {"only_orbit": True, "freeze_longitudinal": True},
        {"co_guess": xt.Particles("electron", p0c=3e9, x=1e-5)},
    ],
    ids=lambda defaults: next(iter(defaults)),
)
def test_twiss_defaults_change_nothing(defaults):
    line = ring(species="electron", p0c=1.05e9, voltage=3e6)
    expected = xst.derbenev_kondratenko(line, 0, 0, 0)
    line.twiss_default.update(defaults)
    result = xst.derbenev_kondratenko(line, 0, 0, 0)
    assert result.buildup_time == pytest.approx(expected.buildup_time, rel=1e-6)
    assert result.synchrotron_tune == pytest.approx(expected.synchrotron_tune, rel=1e-6)
    assert line.twiss_default == defaults


def test_a_default_momentum_offset_counts_as_if_it_were_given():
    line = ring()
    expected = xst.dn_ddelta(xst.spin_field(line, jy=1e-6, delta0=2e-3))
    line.twiss_default.update(method="4d", delta0=2e-3)
    found = xst.dn_ddelta(xst.spin_field(line, jy=1e-6))
    assert found.dn_ddelta_rms == pytest.approx(expected.dn_ddelta_rms, rel=1e-6)


@pytest.mark.parametrize("analysis", [xst.locate_particles, xst.align_spins, xst.spin_action])
@pytest.mark.parametrize(
    "other", [{"chi": 0.999}, {"p0c": 5e9}, {"anomalous_magnetic_moment": 1.0}, {"q0": -1}], ids=str
)
def test_particles_of_another_kind_are_refused(analysis, other):
    own = {"mass0": xt.PROTON_MASS_EV, "p0c": 5.1e9, "anomalous_magnetic_moment": G, "chi": 1}
    particle = xt.Particles(**own | other, y=1e-3, delta=0, charge_ratio=1, spin_y=1)
    with pytest.raises(xst.SpinError, match=f"{next(iter(other))} is not the line's"):
        analysis(ring(voltage=0), particle)


def test_one_superperiod_warns_and_a_ring_closed_by_rotations_does_not():
    line = ring(voltage=0)
    cell = line.env.new_line(components=CELL)
    cell.particle_ref = line.particle_ref.copy()
    xst.complete_spin_transport(cell)
    with pytest.warns(xst.SpinWarning, match="does not close: it bends by 60 degrees"):
        xst.spin_field(cell, jy=1e-6)

    over, back = xt.Rotation(rot_s_rad=np.pi), xt.Rotation(rot_s_rad=-np.pi)
    upside_down = ring(middle={"over": over}, last={"back": back}, voltage=0)
    upside_down.env.new("mirrored", xt.Bend, length=2.5, angle=-np.pi / 6)
    names = [n for n in upside_down.element_names if "correction" not in n]
    middle = names.index("mid")
    upside_down.discard_tracker()
    upside_down.element_names = names[:middle] + [
        "mirrored" if name == "mb" else name for name in names[middle:]
    ]
    xst.complete_spin_transport(upside_down)
    assert xst.closed_orbit_spin(upside_down).spin_tune == pytest.approx(flat_tune(line))


def test_the_causes_of_a_loss_are_told_apart():
    line = ring(first={"bend": xt.Bend(length=0.5, angle=1e-4, rot_s_rad_no_frame=1e-4)})
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(4), name="bend")])
    xst.complete_spin_transport(line)
    with pytest.raises(xst.SpinError, match=r"thin slices of a bend cannot be rotated.*'thick'"):
        xst.spin_field(line)
    with pytest.raises(xst.ParticleLostError, match=r"closed orbit itself.*'jaw'"):
        xst.spin_field(ring(first={"jaw": xt.LimitRect(min_x=1e-3)}))


def test_a_grid_that_runs_out_of_memory_says_so_and_blames_no_distant_resonance():
    line = xst.hera_like_ring()
    with pytest.warns(xst.ConvergenceWarning, match="more than max_memory") as caught:
        xst.spin_field(line, jy=2e-8, torus="linear", max_memory=2e4)
    assert "nu = 0 is" not in str(caught[0].message)


def figure_eight(tmp_path, k1_right):
    path = tmp_path / "eight.madx"
    path.write_text(f"""
        beam, particle=proton, pc=3; d: drift, l=0.5;
        bl: sbend, l=2, angle=0.35; br: sbend, l=2, angle=-0.35;
        qf: quadrupole, l=0.3, k1=1.0; qd: quadrupole, l=0.3, k1=-1.1; qr: qd, k1={k1_right};
        left: line=(qf, d, bl, d, qd, d, bl, d); right: line=(qf, d, br, d, qr, d, br, d);
        ring: line=(6*left, 6*right);""")
    line = xst.load(path)
    xst.complete_spin_transport(line)
    return line


@pytest.mark.parametrize("options", [{}, {"solver": "dense"}, {"maps": "fitted"}], ids=str)
def test_a_figure_eight_ring_has_a_field_and_a_tune_at_finite_amplitude(tmp_path, options):
    line = figure_eight(tmp_path, -1.2)
    field = xst.spin_field(line, jy=1e-5, **options)
    assert folded(field.closed_orbit_spin_tune) < 1e-12 < 1e-6 < folded(field.spin_tune)
    along_n, across = tracked_spins(field, [0, 1, 0], 200)
    u1, u2, n = field.frame(*advanced(field, [0, 1, 0], 200))
    assert np.abs(along_n - n).max() < 1e-6
    angle = np.arctan2(across[-1] @ u2[-1], across[-1] @ u1[-1])
    assert -angle / (2 * np.pi * 199) == pytest.approx((field.spin_tune + 0.5) % 1 - 0.5, rel=1e-3)


@pytest.mark.parametrize("direction", [(0, 1, 0), (1, 0, 0), (0, 0, -1)])
def test_where_the_tune_stays_an_integer_n_is_the_limit_of_a_weak_rotator(tmp_path, direction):
    line = figure_eight(tmp_path, -1.1)
    field = xst.spin_field(line, jy=1e-5, orientation=direction)
    assert field.converged
    assert folded(field.spin_tune) < 1e-9
    assert field.n0 @ direction > 0.99
    xst.insert_snake(line, "weak", at=0.0, axis=direction, angle=1e-4)
    held = xst.spin_field(line, jy=1e-5, orientation=direction)
    assert 1 - field.p_lim == pytest.approx(1 - held.p_lim, rel=1e-3)


def test_a_scan_at_an_integer_tune_flags_only_the_closed_orbit(tmp_path):
    line = figure_eight(tmp_path, -1.2)
    line.build_tracker()
    before = state_of(line)
    with pytest.warns(xst.ConvergenceWarning, match="1 of 3 points.*n0 is not unique"):
        table = xst.scan(line, jy=[0, 1e-5, 2e-5], with_progress=False)
    assert folded(table.spin_tune[2]) == pytest.approx(2 * folded(table.spin_tune[1]), rel=0.01)
    assert state_of(line) == before


def test_two_snakes_on_one_axis_leave_a_field():
    line = ring(voltage=0)
    for number, at in enumerate(("qf::0", "mid")):
        xst.insert_snake(line, f"snake{number}", at=at, axis=(0, 0, 1))
    field = xst.spin_field(line, jx=2e-6, jy=1e-5)
    along_n, _ = tracked_spins(field, [2, 1, 0], 200)
    assert np.abs(along_n - field.n(*advanced(field, [2, 1, 0], 200))).max() < 1e-6
