"""Import a MAD-X ring, and see what xtrack's incomplete spin transport would have cost."""

import warnings
from pathlib import Path

import xspintune as xst

line = xst.load(Path(__file__).with_name("ring.madx"))
xst.check_spin_transport(line).cols["element_type size mendable"].show(digits=2)
with warnings.catch_warnings(action="ignore", category=xst.SpinTransportWarning):
    before = xst.spin_field(line, jy=1e-6)

xst.complete_spin_transport(line)
after = xst.spin_field(line, jy=1e-6)
print(f"1 - P_lim was {1 - before.p_lim:.6f}, and is {1 - after.p_lim:.6f}")
