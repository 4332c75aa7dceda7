"""A line with slices can be sent to workers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from rings import small_ring

import xspintune as xst


def test_a_scan_of_a_line_with_a_cut_magnet_is_the_same_on_an_executor():
    line = small_ring("sector_bends")
    bend = line.get_table().rows.match("Bend", "element_type")
    xst.insert_snake(line, "snake", at=bend.s_center[0], angle=0.3)
    serial = xst.scan(line, jy=[1e-7, 2e-7], with_progress=False)
    with ThreadPoolExecutor(2) as pool:
        spread = xst.scan(line, jy=[1e-7, 2e-7], executor=pool, with_progress=False)
    assert serial.converged.all()
    np.testing.assert_allclose(spread.spin_tune, serial.spin_tune, rtol=0, atol=1e-12)
