"""Fitted maps, against tracked ones."""

from dataclasses import replace

import numpy as np
import pytest
import xtrack as xt
from rings import sextupole_ring, small_ring
from scipy.spatial.transform import Rotation

import xspintune as xst
from xspintune.maps import choice
from xspintune.maps.basis import Basis, Region
from xspintune.maps.kernel import polynomials


@pytest.mark.parametrize("lanes", [2, 4, 8])
@pytest.mark.parametrize("n_samples", [1, 37, 4001])
def test_each_instruction_set_agrees_with_numpy(lanes, n_samples):
    rng = np.random.default_rng(lanes)
    region = Region(np.zeros(3), np.array([1.0, 2.0, 3.0]), np.zeros((3, 3)))
    basis = Basis(region, np.ones(3), 3, np.full(3, 4))
    modes, coefficients = region.points(n_samples, rng), 0.02 * rng.normal(size=(20, basis.size, 3))
    halves = basis.matrix(modes) @ coefficients
    plain = polynomials(basis, coefficients, modes, False, lanes)
    np.testing.assert_allclose(plain.reshape(20, 3, -1), halves.transpose(0, 2, 1), atol=1e-14)
    product = Rotation.identity(n_samples)
    for half in halves:
        product = Rotation.from_rotvec(2 * half) * product
    composed = polynomials(basis, coefficients, modes, True, lanes)
    np.testing.assert_allclose(np.roll(composed, -1, axis=0).T, product.as_quat(), atol=1e-12)


@pytest.mark.parametrize("torus", ["linear", "nonlinear"])
@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (sextupole_ring, {"jx": 1e-6, "jy": 2e-6}),
        (sextupole_ring, {"jy": 1e-7, "jzeta": 1e-5, "at": "odd"}),
        (sextupole_ring, {"jzeta": 1e-4}),
        (lambda: small_ring("solenoid_snake"), {"jx": 1e-5, "delta0": 1e-3, "at": "qd::7"}),
        (xst.yokoya_ring, {"jy": 2e-8}),
    ],
)
def test_fitted_maps_give_the_tracked_field(build, arguments, torus):
    line = build()
    fitted, tracked = (
        xst.spin_field(line, torus=torus, maps=maps, **arguments) for maps in ("fitted", "tracked")
    )
    assert (fitted.maps, tracked.maps, tracked.map_error) == ("fitted", "tracked", 0)
    assert 0 < fitted.map_error < 1e-8
    allowed = fitted.spin_tune_error + tracked.spin_tune_error
    assert fitted.spin_tune == pytest.approx(tracked.spin_tune, abs=allowed)
    np.testing.assert_allclose(fitted.n(1, 2, 3), tracked.n(1, 2, 3), atol=1e-6)


@pytest.mark.filterwarnings("ignore::xspintune.SpinTransportWarning")
def test_an_element_that_is_no_polynomial_is_tracked_or_flagged(monkeypatch):
    line = sextupole_ring(rf=False, k2l=0)
    line.append("lens", xt.Multipole(knl=[0] * 25 + [1e72], length=0.1))
    with pytest.warns(xst.ConvergenceWarning, match="fitted maps"):
        assert not xst.spin_field(line, jy=1e-5, torus="linear", maps="fitted").converged
    monkeypatch.setattr(choice, "affordable_probes", lambda *arguments: 1000)
    assert xst.spin_field(line, jy=1e-5, torus="linear").maps == "tracked"


@pytest.fixture
def spoilt_fit(monkeypatch):
    """Fits are wrong by 0.1%, and claim not to be."""
    honest = choice.fit_maps

    def spoilt(*arguments):
        maps = honest(*arguments)
        spin_map = replace(maps.spin_map, coefficients=1.001 * maps.spin_map.coefficients)
        return maps._replace(spin_map=spin_map)

    monkeypatch.setattr(choice, "fit_maps", spoilt)
    monkeypatch.setattr(choice, "affordable_probes", lambda *arguments: 1000)


def test_tracked_samples_expose_a_wrong_fit(spoilt_fit):
    line, actions = xst.yokoya_ring(), np.linspace(1e-9, 5e-9, 11)
    with pytest.warns(xst.ConvergenceWarning, match="fitted maps"):
        assert xst.spin_field(line, jy=2e-9, maps="fitted").map_error > 1e-6
    with pytest.warns(xst.ConvergenceWarning, match="11 of 11"):
        xst.scan(line, jy=actions, maps="fitted")
    table = xst.scan(line, jy=actions)
    assert set(table.maps) == {"tracked"}
    assert table.spin_tune[-1] == pytest.approx(0.689452051, abs=1e-8)


def test_the_fit_goes_on_through_orders_that_add_nothing_of_a_driven_mode(hera_p):
    table = xst.scan(hera_p, jy=np.linspace(1e-8, 5e-8, 9), maps="fitted")
    assert table.converged.all()


def test_a_scan_of_hera_p_with_fitted_maps_agrees_with_tracked_maps(hera_p):
    table = xst.scan(hera_p, jy=np.linspace(0, 5e-8, 101), torus="linear")
    assert table.converged.all()
    assert set(table.maps[1:]) == {"fitted"}
    for row in (3, 20, 67, 99):
        tracked = xst.spin_field(hera_p, jy=table.jy[row], torus="linear", maps="tracked")
        assert abs(table.spin_tune[row] - tracked.spin_tune) < table.spin_tune_error[row] < 1e-8
        assert abs(table.p_lim[row] - tracked.p_lim) < table.n_error[row] < 1e-5
