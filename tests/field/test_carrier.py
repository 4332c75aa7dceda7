"""`carrier_spin_tune` is the rate at which spins precess, whichever sideband is the strongest."""

import numpy as np
import pytest
from rings import DATA

import xspintune as xst
from xspintune.cli import main


@pytest.fixture(scope="module")
def line():
    line = xst.load(DATA / "slow_synchrotron.madx")
    xst.complete_spin_transport(line)
    return line


def action_at(line, delta):
    return abs(line.twiss().bets0) * np.square(delta) / 2


def tracked_precession(field, n_turns=1500):
    particle = field.build_particles()
    particle.spin_x, particle.spin_y, particle.spin_z = 0, 0, 1
    field.line.track(particle, num_turns=n_turns, turn_by_turn_monitor=True)
    spins = field.line.record_last_track.spin_z[0] + 1j * field.line.record_last_track.spin_x[0]
    steps = np.angle(spins[1:] / spins[:-1])
    return -np.average(steps, weights=np.hanning(len(steps)) ** 3) / (2 * np.pi) % 1


def test_the_carrier_is_the_tracked_rate_of_precession(line):
    field = xst.spin_field(line, jzeta=action_at(line, 1e-3))
    assert abs((field.spin_tune - field.carrier_spin_tune) / field.orbit_tunes[2]) > 3.9
    assert field.carrier_spin_tune == pytest.approx(tracked_precession(field), abs=1e-6)
    assert f"carrier      {field.carrier_spin_tune:.9f}" in repr(field)


def test_the_carrier_goes_on_from_the_betatron_torus(line):
    alone = xst.spin_field(line, jy=1e-6)
    assert alone.carrier_spin_tune == alone.spin_tune
    assert "carrier" not in repr(alone)
    field = xst.spin_field(line, jy=1e-6, jzeta=action_at(line, 5e-4))
    assert abs(field.spin_tune - alone.spin_tune) > abs(field.orbit_tunes[2])
    assert abs(field.carrier_spin_tune - alone.spin_tune) < abs(field.orbit_tunes[2]) / 20


@pytest.mark.parametrize("seed", range(12))
def test_in_the_modulated_model_the_carrier_stays_at_the_unmodulated_tune(seed):
    rng = np.random.default_rng(seed)
    nu0, depth, synchrotron_tune = rng.uniform([0.55, 0, 0.003], [0.8, 0.08, 0.02])
    model = xst.single_resonance_model(
        nu0, 0.3183, 0.03, modulation=depth, synchrotron_tune=synchrotron_tune, tol=1e-8
    )
    unmodulated = xst.single_resonance_model(nu0, 0.3183, 0.03).spin_tune
    assert model.carrier_spin_tune == pytest.approx(unmodulated, abs=synchrotron_tune / 5)


def test_scans_plots_and_the_command_line_show_the_carrier_where_it_differs(line, capsys):
    actions = action_at(line, [0, 4e-4, 1e-3])
    table = xst.scan(line, jzeta=actions, with_progress=False)
    assert np.ptp(table.carrier_spin_tune) < 1e-3 < 1e-2 < np.ptp(table.spin_tune)
    assert "carrier spin tune" in xst.plot.spin_tune(table).get_legend_handles_labels()[1]
    without = table.cols[[name for name in table.cols.names if name != "carrier_spin_tune"]]
    assert "carrier spin tune" not in xst.plot.spin_tune(without).get_legend_handles_labels()[1]
    for last, is_shown in ((actions[-1], True), (1e-12, False)):
        assert main(["scan", str(DATA / "slow_synchrotron.madx"), f"--jzeta=0:{last}:2"]) == 0
        assert ("carrier_spin_tune" in capsys.readouterr().out) == is_shown
