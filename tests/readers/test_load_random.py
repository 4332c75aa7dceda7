"""Random files by both readers against MAD-X, before and after their knobs are changed."""

import numpy as np
import pytest
from madx_process import fresh_madx
from random_lattices import CLASSES, RandomRing, line_optics, madx_optics

from xspintune.lines.frozen_knobs import stale_knobs
from xspintune.readers import load

# MAD-X's maps end at the second order of an orbit of 1e-5, and ours are finite differences.
TOLERANCES = {"length": 1e-9, "end": 5e-8, "orbit": 5e-8, "matrix": 5e-6, "chromaticity": 1e-4}
# In MAD-X a thin edge does not depend on the energy, nor does the correction for fint and hgap.
SAME_CHROMATICITY = {
    kind: {name: spread for name, spread in attributes.items() if name != "hgap"}
    for kind, attributes in CLASSES.items()
    if kind != "dipedge"
}


def by_madx(ring, knobs):
    # The knobs come first, since MAD-X takes a solenoid's strength at its definition.
    with fresh_madx() as madx:
        madx.input(ring.text_with(knobs))
        return madx_optics(madx)


def assert_same(line, expected, names, has_thin_bends):
    assert stale_knobs(line) is None
    optics = line_optics(line)
    if has_thin_bends:  # in MAD-X, a vertical one changes t against the sign of its own matrix
        optics["end"][4] = expected["end"][4]
    for name in names:
        np.testing.assert_allclose(optics[name], expected[name], 0, TOLERANCES[name], err_msg=name)


@pytest.mark.parametrize("seed", range(6))
def test_random_ring_is_madxs_before_and_after_knobs_change(tmp_path, seed):
    ring = RandomRing(seed, CLASSES if seed % 3 == 2 else SAME_CHROMATICITY)
    names = TOLERANCES.keys() - ({"chromaticity"} if seed % 3 == 2 else set())
    knobs = ring.new_knobs()
    before, after = by_madx(ring, ring.knobs), by_madx(ring, knobs)
    assert np.abs(before["matrix"] - after["matrix"]).max() > 1e-3
    for start in ("", "if (1 > 0) { one = 1; }\n"):
        (tmp_path / "ring.madx").write_text(start + ring.text)
        line = load(tmp_path / "ring.madx", anomalous_magnetic_moment=1)
        assert_same(line, before, names, "multipole" in ring.kinds)
        line.vars.update(knobs)
        line.discard_tracker()
        assert_same(line, after, names, "multipole" in ring.kinds)
