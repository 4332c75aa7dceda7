"""The nearest resonances, their strengths, and the loss in crossing one."""

import numpy as np
import pytest
import xtrack as xt
from rings import DATA, folded, sextupole_ring

import xspintune as xst
from xspintune.studies.resonances import (
    froissart_stora,
    jump_strengths,
    nearest_resonances,
    resonance_strengths,
)

QY = 25.6482


@pytest.fixture(scope="module")
def paper_ring():
    return xst.yokoya_ring()


def scan(line, **points):
    return xst.scan(line, **points, with_progress=False)


def only_row(table, name):
    (index,) = np.flatnonzero(table.name == name)
    return {column: table[column][index] for column in table.cols.names}


# --- The nearest resonances ---


def test_nearest_resonances_are_sorted_and_show_which_one_matters(paper_ring):
    field = xst.spin_field(paper_ring, jy=1e-10)
    table = nearest_resonances(field, max_order=3)
    assert sorted(table.my) == list(range(-3, 4))
    assert table.name[:2].tolist() == ["nu = 2 - 2*Qy", "nu = 0 + Qy"]
    assert table.distance == pytest.approx(field.spin_tune - table.k - table.my * (QY % 1))
    assert (np.diff(np.abs(table.distance)) >= 0).all()
    assert table.n_harmonic[0] < table.n_harmonic[1] / 30

    close = nearest_resonances(xst.spin_field(xst.yokoya_ring(1520.65), jy=1e-12))
    strength = resonance_strengths(paper_ring, jy=1e-12, g_gamma=(1520.6, 1520.7)).strength[0]
    assert close.n_harmonic[0] * close.distance[0] == pytest.approx(strength, rel=0.02)


def test_nearest_resonances_checks_its_input(paper_ring):
    with pytest.raises(xst.SpinError, match="Expected a SpinField"):
        nearest_resonances(paper_ring)
    with pytest.warns(xst.ConvergenceWarning):
        field = xst.spin_field(paper_ring, jy=2e-8, n_samples=3)
    with pytest.raises(xst.SpinError, match="max_order"):
        nearest_resonances(field, max_order=-1)
    with pytest.warns(xst.ConvergenceWarning, match="field has not converged"):
        nearest_resonances(field)


# --- First order ---


def test_strengths_equal_the_sum_over_thin_quadrupoles(paper_ring):
    jy = 1e-9
    table = resonance_strengths(paper_ring, jy=jy, g_gamma=(1520, 1522))
    names = ["nu = 1546 - Qy", "nu = 1495 + Qy", "nu = 1547 - Qy", "nu = 1496 + Qy"]
    assert table.name.tolist() == names
    assert table.converged.all()
    assert table.g_gamma == pytest.approx(table.k + table.my * QY, abs=1e-7)
    assert table.tune_slope == pytest.approx(1, abs=1e-3)

    twiss = paper_ring.twiss()
    elements = [paper_ring[name] for name in paper_ring.element_names]
    k1l = np.array([element.knl[1] if hasattr(element, "knl") else 0 for element in elements])
    bent = np.cumsum([getattr(element, "angle_per_g_gamma", 0) for element in elements])
    kicks = k1l * np.sqrt(2 * jy * twiss.bety[:-1])
    for g_gamma, my, strength in zip(table.g_gamma, table.my, table.strength, strict=True):
        waves = np.exp(1j * (g_gamma * bent - my * 2 * np.pi * twiss.muy[:-1]))
        assert strength == pytest.approx((1 + g_gamma) * abs(kicks @ waves) / (4 * np.pi), rel=1e-5)


def test_an_isolated_resonance_is_the_single_resonance_model_with_that_strength():
    jy = 1e-15
    found = resonance_strengths(xst.yokoya_ring(), jy=jy, g_gamma=(1520.6, 1520.7))
    strength = found.strength[0]
    for detuning in (-2 * strength, 0.5 * strength):
        field = xst.spin_field(xst.yokoya_ring(found.g_gamma[0] + detuning), jy=jy)
        model = xst.single_resonance_model(QY % 1 + detuning, QY % 1, strength)
        assert field.spin_tune == pytest.approx(model.spin_tune, abs=2e-3 * strength)
        assert field.p_lim == pytest.approx(model.p_lim, abs=2e-3)


def test_each_modes_strength_is_the_tunes_least_distance_on_a_coupled_ring_with_rf():
    line, given = sextupole_ring(k2l=0), {"jx": 1e-7, "jy": 1e-9, "jzeta": 1e-6}
    table = resonance_strengths(line, **given, g_gamma=(9.5, 10.001))
    assert table.name.tolist() == ["nu = 12 - Qx", "nu = 8 + Qy", "nu = 10 + Qzeta"]
    assert table.converged.all()
    for row, action in enumerate(given):
        strength = table.strength[row]
        energies = table.g_gamma[row] + strength * np.array([-0.75, 0.75])
        near = scan(line, **{action: given[action]}, g_gamma=energies, torus="linear", tol=1e-6)
        tunes = near["q" + action[1:]]
        distances = [
            abs(folded(nu) - folded(q)) for nu, q in zip(near.spin_tune, tunes, strict=True)
        ]
        assert np.mean(distances) == pytest.approx(1.25 * strength, rel=5e-3)


def test_a_partial_snake_moves_the_resonances_and_hides_some():
    line, share = xst.yokoya_ring(), 0.2
    xst.insert_snake(line, "partial", at=0.0, axis=(0, 0, 1), angle=share * np.pi)
    table = resonance_strengths(line, jy=1e-10, g_gamma=(1520, 1521))
    tunes = np.arccos(np.cos(share * np.pi / 2) * np.cos(np.pi * table.g_gamma)) / np.pi
    assert table.name.tolist() == ["nu = 1546 - Qy", "nu = 1495 + Qy"]
    assert tunes == pytest.approx([1 - QY % 1, QY % 1], abs=1e-7)
    assert (table.tune_slope < 0.995).all()

    line["partial"].angle = 0.8 * np.pi  # the tune now stays between 0.4 and 0.6
    with pytest.warns(xst.SpinWarning, match="No first-order resonance"):
        assert not len(resonance_strengths(line, jy=1e-10, g_gamma=(1520, 1520.6)))


def test_a_full_snake_leaves_nothing_to_cross():
    line = xst.yokoya_ring()
    xst.insert_snake(line, "full", at=0.0, axis=(0, 0, 1))
    with pytest.warns(xst.SpinWarning, match="as with snakes"):
        table = resonance_strengths(line, jy=1e-9, g_gamma=(1520, 1521))
    assert not len(table)


def test_the_range_as_an_energy_and_the_line_afterwards(paper_ring):
    p0c = paper_ring.particle_ref.p0c[0]
    by_g_gamma = resonance_strengths(paper_ring, jy=1e-9, g_gamma=(760.5, 760.7))
    ends = by_g_gamma.energy0[0] + np.array([2e7, -2e7])
    damped = resonance_strengths(paper_ring, jy=1e-9, energy0=ends, adiabatic_damping=True)
    assert damped.name.tolist() == by_g_gamma.name.tolist()
    growth = np.sqrt(1520.72 / damped.g_gamma[0])
    assert damped.strength == pytest.approx(growth * by_g_gamma.strength, rel=1e-5)
    assert paper_ring.particle_ref.p0c[0] == p0c


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"g_gamma": (40, 41)}, "at least one above zero"),
        ({"jy": 1e-9}, "two ends of a range"),
        ({"jy": 1e-9, "g_gamma": 40}, "two ends of a range"),
        ({"jy": 1e-9, "g_gamma": (40, 41), "p0c": (1e9, 2e9)}, "two ends of a range"),
        ({"jy": 1e-9, "energy0": (20, 30)}, "looks like GeV"),
        ({"jy": 1e-9, "g_gamma": (1e5, 2e5)}, "Check its unit"),
        ({"jy": 1e-9, "g_gamma": (1e9, 2e9)}, "looks like an energy in eV"),
        ({"jzeta": 1e-9, "g_gamma": (40, 41)}, "synchrotron motion"),
    ],
)
def test_bad_ranges_are_refused(paper_ring, given, message):
    with pytest.raises(xst.SpinError, match=message):
        resonance_strengths(paper_ring, **given)


# --- Crossing ---


def ramped_polarization(line, jy, g_gammas, n_turns, n_particles=4):
    """P_after / P_before in plain tracking, with a cavity that accelerates."""
    line, reference = line.copy(), line.particle_ref
    moment = reference.anomalous_magnetic_moment[0]
    first, last = (
        xt.Particles("proton", gamma0=g_gamma / moment, anomalous_magnetic_moment=moment)
        for g_gamma in g_gammas
    )
    line.particle_ref = first
    angles = 2 * np.pi * np.arange(n_particles) / n_particles
    particles = xst.spin_field(line, jy=jy).build_particles(phi_y=angles)
    gain = (last.energy0[0] - first.energy0[0]) / n_turns
    line.discard_tracker()
    line.append("gain", xt.Cavity(voltage=gain, phase=np.pi / 2))
    line.append(
        "ramp", xt.ReferenceEnergyIncrease(Delta_p0c=(last.p0c[0] - first.p0c[0]) / n_turns)
    )
    before = particles.spin_y.mean()
    line.track(particles, num_turns=n_turns, turn_by_turn_monitor=True)
    assert particles.p0c == pytest.approx(last.p0c[0])
    # The spins still precess about an n that is not quite upright.
    return (
        np.average(line.record_last_track.spin_y[:, -40:].mean(axis=0), weights=np.hanning(40))
        / before
    )


@pytest.mark.parametrize("n_turns", [400, 1600])
def test_the_strength_predicts_the_loss_in_a_tracked_ramp(paper_ring, n_turns):
    jy, ends = 4e-11, (1520.5, 1520.8)
    row = only_row(resonance_strengths(paper_ring, jy=jy, g_gamma=ends), "nu = 1495 + Qy")
    rate = row["tune_slope"] * (ends[1] - ends[0]) / (2 * np.pi * n_turns)
    loss = 1 - froissart_stora(row["strength"], rate)
    assert 0.2 < loss < 1.5
    assert 1 - ramped_polarization(paper_ring, jy, ends, n_turns) == pytest.approx(loss, rel=0.02)


def test_froissart_stora_broadcasts_and_checks_its_input():
    ratios = froissart_stora([0, np.sqrt(2e-5 * np.log(2) / np.pi), 1], -1e-5)
    assert ratios == pytest.approx([1, 0, -1])
    with pytest.raises(xst.SpinError, match="never crossed"):
        froissart_stora(1e-3, 0)
    with pytest.raises(xst.SpinError, match="negative"):
        froissart_stora(-1e-3, 1e-5)


# --- Tune jumps ---


def test_the_papers_jump_from_a_coarse_scan(paper_ring, references):
    jump = references["yokoya_ring"]["jump"]
    table = jump_strengths(scan(paper_ring, jy=np.linspace(0, 1.4e-8, 8)))
    assert table.name.tolist() == ["nu = 0 + Qy"]
    assert table.jy[0] == pytest.approx(jump["jy"], rel=1e-3)
    expected = (jump["spin_tune_before"] - jump["spin_tune_after"]) / 2
    assert table.strength[0] == pytest.approx(expected, abs=2e-5)
    assert table.converged[0]


def test_jumps_in_a_grid_give_the_first_order_strengths(paper_ring, tmp_path):
    jy = np.array([1e-11, 4e-11])
    points = scan(paper_ring, jy=jy[:, None], g_gamma=np.linspace(1520.655, 1520.641, 8))
    table = jump_strengths(points)
    unit = resonance_strengths(paper_ring, jy=1.0e-11, g_gamma=(1520.6, 1520.7)).strength[0]
    assert table.jy == pytest.approx(jy)
    assert table.strength == pytest.approx([unit, 2 * unit], rel=5e-3)

    points.to_json(tmp_path / "scan.json")
    assert jump_strengths(xt.load(tmp_path / "scan.json")).strength == pytest.approx(table.strength)
    with pytest.raises(xst.SpinError, match="were removed"):
        jump_strengths(points.rows[:11])


def test_a_partial_snake_is_an_imperfection_resonance_of_known_strength():
    line = xst.yokoya_ring()
    xst.insert_snake(line, "partial", at=0.0, axis=(0, 0, 1), angle=0.1 * np.pi)
    table = jump_strengths(scan(line, g_gamma=np.linspace(1520.9, 1521.12, 8)))
    assert table.order.tolist() == [0]
    assert table.g_gamma[0] == pytest.approx(1521, abs=1e-3)
    assert table.strength[0] == pytest.approx(0.05, abs=table.strength_error[0])
    assert table.converged[0]


def test_a_second_order_strength_on_hera_p_holds_its_error(hera_p):
    # In the fine scan n reverses one row after the jump, and not at it.
    steps = (np.linspace(1.3e-8, 1.8e-8, 6), np.linspace(1.548e-8, 1.56e-8, 7))
    points = scan(hera_p, jy=np.array([*steps[0], *steps[1]]), tol=1e-6)
    coarse, fine = jump_strengths(points.rows[:6]), jump_strengths(points.rows[6:])
    assert coarse.name.tolist() == ["nu = 1 - 2*Qy"]
    assert fine.order.tolist() == [2]
    assert fine.strength_error[0] < 2e-3 * fine.strength[0]
    gap = abs(coarse.strength[0] - fine.strength[0])
    assert gap < coarse.strength_error[0] + fine.strength_error[0]


def test_a_jump_across_other_resonances_is_flagged(hera_p):
    with pytest.warns(xst.ConvergenceWarning, match="not the strength of one alone"):
        table = jump_strengths(scan(hera_p, jy=np.linspace(6.2e-8, 6.5e-8, 4), tol=1e-5))
    assert table.converged.tolist() == [False]


def test_a_jump_with_too_few_points_is_flagged(paper_ring):
    with pytest.warns(xst.ConvergenceWarning, match="Scan more finely"):
        table = jump_strengths(scan(paper_ring, jy=[5e-9, 8e-9]))
    assert not table.converged[0]
    assert table.strength[0] == pytest.approx(0.0402, abs=table.strength_error[0])


def test_a_scan_without_jumps_and_other_tables(paper_ring):
    assert not len(jump_strengths(scan(paper_ring, jy=[1e-9, 2e-9])))
    with pytest.raises(xst.SpinError, match=r"table of xst\.scan"):
        jump_strengths(xst.load(DATA / "fodo.madx").get_table())
