"""The natural beam against MAD-X's emit, and against its own symmetries."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx

import xspintune as xst
from xspintune.field.options import Options
from xspintune.studies.electrons.turn_model.tracked_model import SIZES, RadiatingRing

RING = """
beam, particle=electron, energy=1.5;
qf: quadrupole, l=0.4, k1=0.88;
qd: quadrupole, l=0.4, k1=-0.78;
{bend}
d: drift, l=0.4;
skew: quadrupole, l=0.2, k1s={k1s};
v: vkicker, kick={kick};
rf: rfcavity, l=0.01, harmon=192, volt=0.3, lag=0.5;
cell: line=(qf, d, b, d, qd, d, b, d);
ring: line=(2*cell, skew, 5*cell, v, 9*cell, rf);
"""
WHOLE = "b: sbend, l=2.0, angle=twopi/32, e1={e1}, e2={e2}, k1={k1};"
# MAD-X lets a bend radiate at its two ends, so it gets sector bends in pieces. Its damping by a
# pole face goes with the length of the bend, and is right only for the 2 m that these have.
IN_PIECES = "piece: sbend, l=2.0/16, angle=twopi/32/16, k1={k1}; b: line=(16*piece);"
VARIANTS = {
    "sector bends": {},
    "rectangular bends": {"e1": np.pi / 32, "e2": np.pi / 32},
    "one slanted face": {"e1": 0.15},
    "bends with a gradient": {"k1": -0.01},
    "a skew quadrupole": {"k1s": 0.1},
    "a vertical kick": {"kick": 1e-3},
}


def ring_text(variant, bend=WHOLE):
    values = dict.fromkeys(("e1", "e2", "k1", "k1s", "kick"), 0) | VARIANTS[variant]
    return RING.format(bend=bend.format(**values), **values)


def loaded(variant):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ring.madx").write_text(ring_text(variant))
        return xst.load(path)


def radiating(line):
    return RadiatingRing(line, Options(energy_loss=True), dict.fromkeys(SIZES))


def both_beams(variant):
    with Madx(stdout=False) as madx:
        madx.input(ring_text(variant, WHOLE if "e1" in VARIANTS[variant] else IN_PIECES))
        madx.input("beam, radiate=true; use, sequence=ring; emit, deltap=0;")
        theirs = np.array([madx.beam.ex, madx.beam.ey, madx.beam.sige])
    return radiating(loaded(variant)).sizes, theirs


@pytest.mark.parametrize("variant", list(VARIANTS)[1:-1])
def test_the_natural_beam_equals_madx(variant):
    ours, theirs = both_beams(variant)
    assert ours == pytest.approx(theirs, rel=0.005, abs=1e-15)
    assert (ours[1] > 0) == (variant == "a skew quadrupole")


def test_longer_rectangular_bends_have_the_emittance_of_madx_s_radiation_integrals(tmp_path):
    """Here emit disagrees with those, by 7%."""
    text = ring_text("rectangular bends", WHOLE.replace("l=2.0", "l=3.0"))
    text = text.replace("k1=0.88", "k1=0.75").replace("k1=-0.78", "k1=-0.7")
    with Madx(stdout=False) as madx:
        madx.input(f"{text} use, sequence=ring; twiss, chrom;")
        i2, i4, i5 = (madx.table.summ[f"synch_{number}"][0] for number in (2, 4, 5))
        expected = 3.8319e-13 * madx.beam.gamma**2 * i5 / (i2 - i4)
    (tmp_path / "ring.madx").write_text(text)
    assert radiating(xst.load(tmp_path / "ring.madx")).sizes[0] == pytest.approx(
        expected, rel=0.005
    )


def test_an_orbit_error_gives_the_vertical_emittance_of_xtracks_radiating_ring():
    """A photon keeps the direction of a sloping orbit, which MAD-X leaves out."""
    line = loaded("a vertical kick")
    ours = radiating(line).sizes[1]
    line.discard_tracker()
    pieces = xt.Strategy(xt.Uniform(16, mode="thick"), element_type=xt.Bend)
    line.slice_thick_elements([xt.Strategy(None), pieces])
    line.configure_radiation("mean")
    assert ours == pytest.approx(line.twiss(radiation_analysis=True).eq_gemitt_y, rel=0.005, abs=0)


def test_thin_slices_have_the_beam_of_the_thick_ring_and_its_sum_of_damping():
    line = loaded("one slanted face")
    thick = radiating(line)
    line.discard_tracker()
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(6), element_type=xt.Bend)])
    thin = radiating(line)
    assert thin.sizes == pytest.approx(thick.sizes, rel=0.01)
    for each in thick, thin:  # Robinson's theorem
        assert each.radiation.damping.sum() == pytest.approx(
            2 * each.bends.energy_loss / 1.5e9, 3e-3
        )


def test_a_mode_that_is_not_damped_has_no_natural_size():
    line = loaded("sector bends")
    line["b"].k1, line["qd"].k1 = 0.05, -1.2
    with pytest.raises(xst.SpinError, match="no natural gemitt_x"):
        radiating(line)
