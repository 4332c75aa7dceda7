"""The quick ways through a correction give the spins of the slow ones."""

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt

import xspintune as xst
from xspintune.elements import closed_forms

SIZES = {"x": 3e-3, "px": 1e-3, "y": 3e-3, "py": 1e-3, "zeta": 0.1, "delta": 3e-3}
FULL = {"edge_entry_model": "full", "edge_exit_model": "full", "edge_exit_angle": 0.1}


def spins_after(line, **values):
    values = {"p0c": 1e11, "anomalous_magnetic_moment": 1.79, "charge_ratio": 1, **values}
    particles = xt.Particles(chi=values.pop("chi", 1), **values, _context=line._context)
    line.track(particles)
    particles.sort(interleave_lost_particles=True)
    return np.array([particles.spin_x, particles.spin_y, particles.spin_z, particles.state])


@pytest.mark.parametrize("mode", [None, "thick"])
@pytest.mark.parametrize("seed", range(12))
def test_retracing_a_bend_equals_replaying_it(seed, mode):
    random = np.random.default_rng(seed)
    angle = (0.015, -0.03, 0.4)[seed % 3]
    fields = {"length": 3.0, "angle": angle, "k0": angle / 3.02, "rot_s_rad": 0.2, **FULL}
    fields["model"] = ("adaptive", "bend-kick-bend")[seed % 2]
    fields["num_multipole_kicks"] = int(random.choice([0, 0, 20]))
    if seed >= 6:
        fields |= {"k1": 0.05, "knl": [1e-4, 0, 2], "ksl": [1e-4, 0.01], "knl_rel": [1e-3, 0.1]}
    values = {name: size * random.normal(size=4) for name, size in SIZES.items()}
    quick, slow = (
        spins_after(
            closed_forms._corrected(xt.Bend, {**fields, "order": n}, mode, {}), spin_x=1, **values
        )
        for n in (2, closed_forms.REPLAYED_ORDER)
    )
    assert (quick[3] == 1).all() and np.ptp(quick[0]) > 1e-4
    assert np.abs(quick - slow).max() < 1e-12


@pytest.mark.filterwarnings("ignore::FutureWarning")  # the deprecated solenoid changes ax and ay
@pytest.mark.parametrize("threads", [0, 2])
def test_a_spin_does_not_depend_on_its_neighbours(threads):
    elements = {
        "aperture": xt.LimitRect(min_x=-0.1, max_x=0.1, min_y=-0.1, max_y=0.1),
        "bend": xt.Bend(length=2, angle=0.1, shift_x=1e-3, rot_y_rad=1e-3, **FULL),
        "solenoid": xt.Solenoid(length=1, ks=0.1),
        "quadrupole": xt.Quadrupole(length=1, k1=0.3, rot_s_rad=0.3),
        "cavity": xt.Cavity(voltage=1e8, frequency=4e8),
    }
    line = xt.Line(elements=elements)
    xst.complete_spin_transport(line)
    line.build_tracker(_context=xo.ContextCpu(omp_num_threads=threads))
    first = {**SIZES, "chi": 1.0, "p0c": 1e11, "anomalous_magnetic_moment": 1.79}
    # The first one comes twice in a row, around each that differs in one value or is lost.
    others = [*({**first, name: 1.1 * value} for name, value in first.items()), {**first, "x": 1.0}]
    rows = [row for other in others for row in (first, first, other)]
    values = {name: np.array([row[name] for row in rows]) for name in first}
    spins = np.random.default_rng(0).normal(size=(3, len(rows)))
    values |= dict(zip(("spin_x", "spin_y", "spin_z"), spins, strict=True))
    alone = [spins_after(line, **{k: v[i] for k, v in values.items()}) for i in range(len(rows))]
    assert np.abs(spins_after(line, **values) - np.hstack(alone)).max() < 1e-12
