"""Sizes that no machine can serve, and energies in the wrong unit, are refused before the work."""

import numpy as np
import pytest
from accelerated_tracking import booster
from test_electrons import electron_ring

import xspintune as xst
from xspintune.cli import main

IN_EV = (23.25e9, 23.2500001e9)


@pytest.fixture(scope="module")
def line():
    return booster(snakes=[(1, (0, 0, 1), np.pi), (5, (1, 0, 0), np.pi)])


@pytest.mark.parametrize(
    "study",
    [
        lambda line: xst.scan(line, g_gamma=IN_EV),
        lambda line: xst.ramp(line, g_gamma=IN_EV, turns=100),
        lambda line: xst.radiative_scan(electron_ring(), g_gamma=IN_EV),
        lambda line: xst.resonance_strengths(line, jy=1e-8, g_gamma=IN_EV),
        lambda line: xst.optimize_snakes(line, ["snake1"], jy=1e-8, g_gamma=IN_EV),
        lambda line: xst.insert_helical_snake(line, "helical", "cell3", g_gamma=IN_EV[0]),
        lambda line: xst.yokoya_ring(g_gamma=IN_EV[0]),
        lambda line: xst.load("ring.madx", gamma0=IN_EV[0]),
    ],
)
def test_a_gamma_in_ev_is_refused(line, study):
    with pytest.raises(xst.SpinError, match="looks like an energy in eV"):
        study(line)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("ramp yokoya --g-gamma 1520:1521 --turns 10 --n-particles 1e12", "n_particles"),
        ("scan yokoya --g-gamma 8e11:9e11:3 --no-complete", "energy in eV"),
        ("snakes yokoya --snake 0 --jy 1e-9 --max-estimates 1e12 --no-complete", "max_estimates"),
    ],
)
def test_the_commands_refuse_them_too(command, cause, capsys):
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err


def test_limits_that_are_never_reached_cost_nothing(line):
    huge = {"max_fields": 10**12, "n_schemes": 10**12, "max_estimates": 8}
    table = xst.optimize_snakes(line, ["snake1", "snake5"], jy=1e-8, **huge)
    assert 0 < len(table) <= 9


def test_an_absurd_order_of_resonances_is_refused(line):
    with pytest.raises(xst.SpinError, match="too many resonances"):
        xst.spin_field(line, jy=1e-8).equivalent_tunes(10**12)
