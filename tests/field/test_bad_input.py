"""Bad input gets a `SpinError` that names the cause."""

import numpy as np
import pytest
import xtrack as xt
from rings import sextupole_ring

import xspintune as xst


@pytest.fixture(scope="module")
def ring():
    return sextupole_ring(rf=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"jy": -1e-9}, "negative"),
        ({"jx": np.nan}, "finite"),
        ({"jx": np.inf}, "finite"),
        ({"jy": "1e-9"}, "finite real number"),
        ({"jy": [1e-9, 2e-9]}, "xst.scan"),
        ({"jzeta": 1e-6}, "RF"),
        ({"method": "6d"}, "no RF"),
        ({"method": "6d", "delta0": 1e-3}, "method='4d'"),
        ({"at": "ood"}, "no element 'ood'.*'odd'"),
        ({"at": "qf"}, "ambiguous"),
        ({"torus": "exact"}, "'nonlinear', 'linear'"),
        ({"corners": "zero"}, "solver='dense'"),
        ({"tol": 0}, "tol"),
        ({"orientation": (1, 0, 0)}, "perpendicular"),
        ({"orientation": (0, 0, 0)}, "not a direction"),
        ({"jy": 1e-9, "n_samples": (9, 1, 1)}, "n_samples"),
        ({"jy": 1e-9, "n_samples": 2.5}, "n_samples"),
        ({"jx": 1e-9, "jy": 1e-9, "n_samples": 100_001}, "limit of 2 GB"),
        ({"jx": 1e-9, "jy": 1e-9, "n_samples": 99, "solver": "dense"}, "limit of 2 GB"),
    ],
)
def test_bad_arguments(ring, arguments, message):
    with pytest.raises(xst.SpinError, match=message):
        xst.spin_field(ring, **arguments)


class Wake:
    iscollective = True

    def track(self, particles):
        particles.px += 0


@pytest.mark.parametrize("analysis", [xst.closed_orbit_spin, xst.spin_field])
def test_the_closed_orbit_has_no_n0_at_an_integer_tune(analysis):
    line = sextupole_ring(rf=False)
    line.particle_ref.gamma0 = 10 / line.particle_ref.anomalous_magnetic_moment[0]
    with pytest.raises(xst.SpinError, match="n0 is not unique"):
        analysis(line)


def with_wrong_rf_phase(line):
    line["voltage"], line["rf"].phase = 2e6, 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda line: setattr(line, "particle_ref", None), "no reference particle"),
        (lambda line: setattr(line.particle_ref, "anomalous_magnetic_moment", 0), "moment is 0"),
        (lambda line: line.vars.update({"kqf": 0.9}), "unstable"),
        (with_wrong_rf_phase, "unstable.*RF phase"),
        (lambda line: line.append("kick", xt.Multipole(knl=[0.3], length=0.1)), "closed orbit"),
        (lambda line: line.configure_radiation(None, "mean"), "Radiation in the collisions"),
        (lambda line: setattr(line["mb"], "radiation_flag", 1), "Radiation"),
        (lambda line: line.append("wake", Wake()), r"collective elements \(wake\)"),
        (lambda line: setattr(line, "enable_time_dependent_vars", True), "changes with time"),
        (lambda line: line.append("crab", xt.CrabCavity(crab_voltage=1e6, frequency=4e8)), "zeta"),
        (lambda line: line.append("jaw", xt.LimitRect(max_y=1e-4)), "lost at .*'jaw'"),
    ],
)
@pytest.mark.parametrize("torus", ["linear", "nonlinear"])
def test_bad_lines(spoil, message, torus):
    line = sextupole_ring(rf=False)
    spoil(line)
    with pytest.raises(xst.SpinError, match=message):
        xst.spin_field(line, jy=1e-6, torus=torus)


def test_something_that_is_no_line():
    with pytest.raises(xst.SpinError, match=r"xst\.load"):
        xst.closed_orbit_spin("ring.madx")
