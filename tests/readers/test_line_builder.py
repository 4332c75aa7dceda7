"""The builder takes a lattice from any reader, in the units that the model states."""

import numpy as np
import pytest
import xtrack as xt

from xspintune.readers.lattice_model import Element, Lattice, Quantity
from xspintune.readers.line_builder import build_line
from xspintune.readers.positions import with_gaps
from xspintune.readers.reference_particle import Beam

QUADRUPOLE = Element("q", "quadrupole", {"l": Quantity(0.5), "k1": Quantity(0.2, "e*2")})


def test_lattice_of_another_format():
    kicker = Element("k", "hkicker", {"kick": Quantity(1e-4), "colour": "red"})
    items = list(with_gaps([(QUADRUPOLE, 1.0), (kicker, 2.0)], length=5))
    line, notes = build_line(Lattice("ring", "Other", items, {"e": Quantity(0.1)}, Beam()))
    assert len(notes) == 1
    assert "Other attributes are not applied: hkicker colour (k)" in notes[0]
    line["e"] = 0.3  # a constant in MAD-X, but not here
    assert line["q"].k1 == 0.6
    particle = xt.Particles(p0c=1e9)
    line.track(particle)
    np.testing.assert_allclose([line.get_length(), particle.x[0]], [5, 3e-4], rtol=1e-7)


def test_overlap_is_named():
    with pytest.raises(ValueError, match=r"end of the sequence overlaps .* by 0.3 m"):
        list(with_gaps([(QUADRUPOLE, 1.0)], length=1.2))
