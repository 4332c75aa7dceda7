"""Second-order orbit models, against MAD-X and against tune shifts from direct integration."""

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx
from rings import DATA, load_complete, small_ring, state_of, tune_shift

import xspintune as xst
from xspintune.transport.orbit_models import use_second_order_models

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

SECTOR_SHIFT = -0.035807  # per metre of jy, from the Lorentz and Thomas-BMT equations


def madx_optics(path, before="", coupled=False):
    """Tunes and chromaticities. MAD-X's own dq leaves coupling out, so then pt is varied."""
    with Madx(stdout=False) as madx:
        madx.call(str(path))
        madx.input(f"{before} use, sequence=ring;")
        summary = madx.twiss().summary
        tunes, by_pt = [summary.q1, summary.q2], np.array([summary.dq1, summary.dq2])
        if coupled:
            up, down = (dict(madx.twiss(pt=pt).summary) for pt in (1e-5, -1e-5))
            by_pt = np.array([up[name] - down[name] for name in ("q1", "q2")]) / 2e-5
        return tunes, by_pt * madx.sequence["ring"].beam.beta


def assert_equals_madx(line, expected):
    twiss = line.twiss4d()
    np.testing.assert_allclose([twiss.qx, twiss.qy], expected[0], rtol=0, atol=2e-7)
    np.testing.assert_allclose([twiss.dqx, twiss.dqy], expected[1], rtol=2e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["fodo", "pole_faces", "sector_bends", "solenoid_snake"])
def test_the_small_rings_have_madxs_chromaticities(name):
    expected = madx_optics(DATA / f"{name}.madx", coupled="solenoid" in name)
    assert_equals_madx(small_ring(name), expected)


KNOBS = """
beam, particle=proton, pc=3;
b: sbend, l=2, angle=twopi/16, e1:=e1, e2:=e2, k1:=kb, k2:=k2b;
qf: quadrupole, l=0.4, k1=0.9, k1s:=skew;
qd: quadrupole, l=0.4, k1=-0.85;
s: sextupole, l=0.8, k2:=ksext;
d: drift, l=0.4;
ring: line=(8*(qf, s, b, d, qd, d, b, d));
"""
RANGES = {"e1": 0.15, "e2": 0.15, "kb": 0.02, "k2b": 0.1, "skew": 0.004, "ksext": 0.5}


@pytest.mark.parametrize("seed", range(3))
def test_the_models_hold_when_knobs_that_were_zero_are_set(tmp_path, seed):
    path = tmp_path / "knobs.madx"
    path.write_text("".join(f"{name} = 0;\n" for name in RANGES) + KNOBS)
    line = load_complete(path)
    random = np.random.default_rng(seed)
    values = {name: size * random.uniform(-1, 1) for name, size in RANGES.items()}
    # The sextupole term of a gradient at a slanted face depends on the pole's shape.
    values |= {"kb": 0.0} if seed else {"e1": 0.0, "e2": 0.0}
    line.vars.update(values)
    settings = "".join(f"{name} = {value!r};" for name, value in values.items())
    assert_equals_madx(line, madx_optics(path, before=settings, coupled=True))
    assert len(xst.check_spin_transport(line)) == 0


def test_edges_that_are_off_stay_off_and_a_second_call_changes_nothing():
    bends = {
        "off": xt.Bend(length=1, angle=0.1, edge_entry_active=False),
        "suppressed": xt.RBend(length_straight=1, angle=0.1, edge_exit_model="suppressed"),
    }
    line = xt.Line(elements={**bends, "quad": xt.Quadrupole(length=1, k1=0.1)})
    use_second_order_models(line)
    assert (line["off"].edge_entry_active, line["off"].edge_exit_model) == (0, "full")
    assert line["suppressed"].edge_entry_model == "full"
    assert line["suppressed"].edge_exit_model == "suppressed"
    assert not line["quad"].edge_entry_active  # nothing couples the planes
    line.build_tracker()
    before = state_of(line)
    use_second_order_models(line)
    assert state_of(line) == before


def test_a_ring_from_makethin_has_the_thick_rings_tune_shift(tmp_path):
    path = tmp_path / "thin.madx"
    path.write_text(
        (DATA / "sector_bends.madx").read_text()
        + "select, flag=makethin, slice=32; makethin, sequence=ring, makedipedge=true;"
        + "use, sequence=ring;"
    )
    assert tune_shift(load_complete(path), jy=1e-6) / 1e-6 == pytest.approx(SECTOR_SHIFT, rel=1e-3)


@pytest.mark.parametrize(
    "bend",
    ["sbend, l=2.5, angle:=angle", "multipole, lrad=2.5, knl:={angle}"],
    ids=["thick", "thin"],
)
def test_one_dipedge_at_both_ends_of_a_bend_whose_knob_is_zero(tmp_path, bend):
    path = tmp_path / "edges.madx"
    path.write_text(
        f"beam, particle=proton, pc=3; angle=0; b: {bend}; d: drift, l=1;"
        "e: dipedge, h:=angle/2.5, e1:=angle/2; arc: line=(d, e, b, e, d, e, b, e);"
    )
    line = load_complete(path)
    line["angle"] = 0.25
    edges = [element for element in line.elements if isinstance(element, xt.DipoleEdge)]
    assert [(e.side, e.model, e.k, e.e1) for e in edges] == 2 * [
        (side, "full", 0.1, 0.125) for side in ("entry", "exit")
    ]
    if "sbend" in bend:  # its own edges must not count as well
        faces = {"edge_entry_angle": 0.125, "edge_exit_angle": 0.125}
        plain = xt.Line(elements=2 * [xt.Drift(length=1), xt.Bend(length=2.5, angle=0.25, **faces)])
        plain.particle_ref = line.particle_ref.copy()
        plain.configure_bend_model(edge="full")
        xst.complete_spin_transport(plain)
        ends = []
        for each in (line, plain):
            particle = each.build_particles(x=1e-3, px=1e-3, y=2e-3, py=-1e-3)
            particle.spin_y = 1
            each.track(particle)
            ends.append([particle.x, particle.py, particle.spin_x, particle.spin_z])
        np.testing.assert_allclose(*ends, rtol=0, atol=1e-12)


def test_the_built_in_ring_has_nothing_to_report():
    assert len(xst.check_spin_transport(xst.hera_like_ring())) == 0
