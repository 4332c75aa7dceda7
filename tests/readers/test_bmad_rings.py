"""Published rings, against Bmad's own numbers."""

import numpy as np
import pytest
from bmad_references import DISPUTED, errors_at_markers, expanded_rows, first_order_loss

import xspintune as xst
from xspintune.readers.bmad import PLACE_MARKER, read_bmad
from xspintune.readers.limits import Limits
from xspintune.readers.reference_particle import Beam

RINGS = ("hera_p", "esr", "cosy", "erhic", "ags", "fig8", "electron_coupled", "proton_snake")


def folded(tune):
    return min(tune, 1 - tune)


@pytest.mark.parametrize("ring", RINGS)
def test_ring(shared, references, ring):
    (row,) = (each for each in references["bmad_rings"]["rows"] if ring in each["lattice"])
    tolerance, path = references["bmad_rings"]["tolerance"], shared / "lattices" / row["lattice"]
    line, rows = xst.load(path), expanded_rows(path)
    xst.complete_spin_transport(line)
    assert line.particle_ref.p0c[0] == pytest.approx(row["p0c"], rel=1e-12)
    assert line.get_length() == pytest.approx(row["length"], abs=1e-9)
    # Bmad takes its tunes about the orbit that is closed with the RF on.
    twiss = line.twiss(method="4d", delta0=rows[0].orbit[5], chrom=False)
    np.testing.assert_allclose([twiss.qx, twiss.qy], row["tunes"], rtol=0, atol=tolerance["tunes"])

    torus = "nonlinear" if ring == "fig8" else "linear"  # as the references have it
    field = xst.spin_field(line, *row.get("actions", (0, 1e-8, 0)), torus=torus)
    assert field.converged
    assert folded(field.closed_orbit_spin_tune) == pytest.approx(
        row["closed_orbit_folded"], abs=tolerance["closed_orbit_folded"]
    )
    s, orbit, n0 = errors_at_markers(line, rows, rows[0].n0 if ring == "fig8" else field.n0)
    assert s < 1e-9
    assert orbit < 1e-8
    assert n0 < 5e-6

    if row["lattice"] in DISPUTED:
        # Bmad leaves out a part of the spin's rotation in these edges. A model that does the
        # same has Bmad's number, and the integration through soft fringe fields has ours.
        ring_model = (rows, line.particle_ref, row["actions"][1])
        bmad, whole = (
            first_order_loss(*ring_model, edges, DISPUTED[row["lattice"]])
            for edges in ("bmad", "soft")
        )
        assert bmad == pytest.approx(1 - row["p_lim"], rel=2e-3)
        assert 1 - field.p_lim == pytest.approx(whole, rel=2e-3)
    elif "p_lim" in row:
        loss = pytest.approx(1 - row["p_lim"], rel=tolerance["one_minus_p_lim_relative"])
        assert 1 - field.p_lim == loss

    if ring == "hera_p":  # with the snakes of its own file
        expected = references["hera_p"]
        actions = np.array([each["actions"] for each in expected["rows"]]).T
        table = xst.scan(line, jx=actions[0], jy=actions[1], torus="linear", tol=1e-6)
        found = {"folded": list(map(folded, table.spin_tune)), "p_lim": table.p_lim}
        for name, values in found.items():
            wanted = [each[name] for each in expected["rows"]]
            np.testing.assert_allclose(values, wanted, rtol=0, atol=expected["tolerance"][name])
    if ring == "esr":
        assert field.orbit_tunes[2] == pytest.approx(-0.05, abs=1e-6)  # as it was designed


@pytest.mark.parametrize("name", ["proton_snake", "electron_coupled"])
def test_each_index_is_bmads(shared, name):
    path = shared / "lattices" / "bmad" / "small" / f"{name}.bmad"
    for index, row in list(enumerate(expanded_rows(path)))[1:]:
        if "#" in row.name or "\\" in row.name or row.kind in ("Marker", "Patch"):
            items = read_bmad([(path, path.read_text())], None, Beam(), Limits(), str(index)).items
            names = [item.name for item in items]
            assert names[names.index(PLACE_MARKER) - 1] == row.name
