"""Each study warns once of first-order orbit models that move its result, and not once mended."""

import re
import warnings

import numpy as np
import pytest
import xtrack as xt
from rings import DATA, load_complete, state_of

import xspintune as xst

JY, NEMITT_Y = 1e-4, 2e-5
ON_ELLIPSES = {"tol": 1e-5, "torus": "linear"}  # which saves the search for each particle's torus


def with_edges(line, model):
    line.configure_bend_model(edge=model)
    xst.complete_spin_transport(line)
    return line


def particles_of(line, count):
    y, py = np.random.default_rng(2).normal(size=(2, count))
    particles = line.build_particles(y_norm=y, py_norm=py, nemitt_x=0, nemitt_y=NEMITT_Y)
    particles.spin_y = 1
    return particles


def short_ramp(line):
    p0c = line.particle_ref.p0c[0] * np.array([1, 1 + 1e-6])
    return xst.ramp(line, jy=JY, p0c=p0c, turns=20, method="6d", n_rows=2, with_progress=False)


def match_twice(line):
    target = xst.TargetSpinTune(line, 0.3, jy=JY)
    for _ in range(2):
        target.action.run()


STUDIES = {
    "beam_polarization": lambda line: xst.beam_polarization(line, nemitt_y=NEMITT_Y, tol=1e-5),
    "align_spins": lambda line: xst.align_spins(line, particles_of(line, 30), **ON_ELLIPSES),
    "spin_action": lambda line: xst.spin_action(line, particles_of(line, 2), **ON_ELLIPSES),
    "stroboscopic_average": lambda line: xst.stroboscopic_average(line, jy=JY, tol=1e-5),
    "target": match_twice,
    "ramp": short_ramp,
}


def model_warnings(study, line):
    line.build_tracker()
    before = state_of(line)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = study(line)
    assert state_of(line) == before
    return result, [each for each in caught if each.category is xst.SpinTransportWarning]


@pytest.mark.parametrize("name", STUDIES)
def test_studies_warn_once_of_linear_edges(name):
    line = xst.load(DATA / "sector_bends.madx")
    line.discard_tracker()
    line.append("rf", xt.Cavity(voltage=2e5, harmonic=4))  # without RF the edges do no harm
    _, (warning,) = model_warnings(STUDIES[name], with_edges(line, "linear"))
    assert "The spin tune is off" in str(warning.message)
    assert name == "target" or warning.filename == __file__
    assert not model_warnings(STUDIES[name], with_edges(line, "full"))[1]


def test_linear_edges_move_the_polarization_without_emittances(references, shared):
    block = references["radiative_linear"]
    row = block["rows"][1]
    gamma0 = row["g_gamma"] / 0.00115965218
    line = load_complete(shared / "lattices" / block["lattice"], gamma0=gamma0)

    def study(line, rtol=1e-2):
        return xst.derbenev_kondratenko(line, 0, 0, 0, energy_loss=False, rtol=rtol)

    result, (warning,) = model_warnings(study, with_edges(line, "linear"))
    wrong, right = map(float, re.findall(r"is (0\.\d+)", str(warning.message)))
    assert wrong == pytest.approx(result.polarization, abs=1e-4)
    assert right == pytest.approx(row["polarization"], abs=block["tolerance"]["polarization"])
    assert wrong - right > 0.005
    assert not model_warnings(lambda line: study(line, rtol=0.9), line)[1]
