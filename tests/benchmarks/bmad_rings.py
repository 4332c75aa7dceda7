"""The Bmad rings against Bmad's own numbers: ``python tests/benchmarks/bmad_rings.py``.

It needs ../shared, and takes about a minute. Where P_lim differs from Bmad's, the bends are also
integrated directly through soft fringe fields.
"""

import json
import sys
import time
from pathlib import Path

import xspintune as xst

TESTS = Path(__file__).resolve().parents[1]
SHARED = TESTS.parents[1] / "shared"
sys.path.insert(0, str(TESTS / "readers"))

from bmad_references import (  # noqa: E402
    DISPUTED,
    errors_at_markers,
    expanded_rows,
    first_order_loss,
)


def compare(row):
    path, start = SHARED / "lattices" / row["lattice"], time.process_time()
    line, rows = xst.load(path), expanded_rows(path)
    seconds = time.process_time() - start
    xst.complete_spin_transport(line)
    twiss = line.twiss(method="4d", delta0=rows[0].orbit[5], chrom=False)
    tunes = max(abs(twiss.qx - row["tunes"][0]), abs(twiss.qy - row["tunes"][1]))
    torus = "linear" if "actions" in row else "nonlinear"
    field = xst.spin_field(line, *row.get("actions", (0, 1e-8, 0)), torus=torus)
    tune = field.closed_orbit_spin_tune
    _, orbit, n0 = errors_at_markers(line, rows, field.n0 if "actions" in row else rows[0].n0)
    loss = f"{(1 - field.p_lim) / (1 - row['p_lim']) - 1:+.1e}" if "p_lim" in row else "none"
    print(
        f"{path.name:26} loaded in {seconds:.1f} s, tunes {tunes:.0e}, orbit {orbit:.0e}, "
        f"n0 {n0:.0e}, spin tune {abs(min(tune, 1 - tune) - row['closed_orbit_folded']):.0e}, "
        f"1 - P_lim {loss}",
        flush=True,
    )
    if row["lattice"] in DISPUTED:
        ring = (rows, line.particle_ref, row["actions"][1])
        for edges in ("bmad", "soft"):
            loss = first_order_loss(*ring, edges, DISPUTED[row["lattice"]]) / (1 - row["p_lim"])
            print(f"    1 - P_lim of the model with {edges!r} edges {loss - 1:+.1e}")


if __name__ == "__main__":
    for row in json.loads((SHARED / "references.json").read_text())["bmad_rings"]["rows"]:
        compare(row)
