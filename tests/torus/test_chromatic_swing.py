"""Tori with synchrotron motion: large chromatic swings, and the edge of the RF bucket."""

import numpy as np
import pytest
from rings import advanced, sextupole_ring, tracked_spins

import xspintune as xst
from xspintune.numerics import fourier
from xspintune.torus.chromatic import Swing, SwingingTorus
from xspintune.torus.torus import Torus

ANGLES = (1.0, 2.0, 3.0)


@pytest.fixture(scope="module")
def slow_ring():
    line = sextupole_ring(k2l=0)
    line["voltage"], line["rf"].harmonic = 3000, 2
    return line, line.twiss()


def bucket_action(line, twiss):
    """The area of a pendulum's separatrix over 2π."""
    wave_number = 2 * np.pi * line["rf"].harmonic / line.get_length()
    return 8 / (np.pi * wave_number**2 * abs(twiss.bets0))


@pytest.mark.parametrize("seed", range(3))
def test_swinging_angles_describe_the_same_torus(seed):
    rng = np.random.default_rng(seed)
    actions, tunes, scales = np.full(3, 0.5), rng.random(3), np.ones(3)
    noise = 1e-3 * rng.normal(size=(3, 3, 3, 3))
    harmonics = fourier.resized(Torus.linear(actions, tunes).harmonics + noise, (5, 5, 7))
    sizes, phases = rng.uniform(5, 30, (3, 1)) * [[1], [-1], [0]], rng.uniform(0, 6, (3, 1))

    def swings(angles):
        return sizes * np.sin(angles[2] + phases)

    swing = Swing(
        fourier.analyze(swings(fourier.grid_angles((1, 1, 5)).reshape(3, 5))[:, None, None])
    )
    swinging = SwingingTorus(actions, tunes, harmonics, swing=swing)
    plain, angles = swinging.plain(scales, 1e-12), fourier.off_grid_angles(20)
    np.testing.assert_allclose(plain.at(angles), swinging.at(angles + swings(angles)), atol=1e-11)

    grid = fourier.grid_angles((5, 5, 7)).reshape(3, -1)
    ahead = plain.at(grid - swings(grid) + 2 * np.pi * tunes[:, None])
    np.testing.assert_allclose(swinging.ahead().reshape(3, -1), ahead, atol=1e-11)

    again = SwingingTorus.of(plain, scales, 1e-11)
    assert again.harmonics.size < plain.harmonics.size / 2
    np.testing.assert_allclose(again.plain(scales, 1e-12).at(angles), plain.at(angles), atol=1e-10)


@pytest.mark.parametrize(("jx", "share", "maps"), [(1e-8, 0.8, "auto"), (0, 0.4, "tracked")])
def test_orbit_and_spin_follow_the_field_through_a_large_swing(slow_ring, jx, share, maps):
    line, twiss = slow_ring
    field = xst.spin_field(line, jx, 1e-8, share * bucket_action(*slow_ring), maps=maps)
    assert field.converged
    around = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    assert field.build_particles(phi_zeta=around).delta.max() * abs(twiss.dqy) / twiss.qs > 5

    n_turns, starts = 200, np.array([5 * around, 3 * around, around])
    particles = field.build_particles(*starts)
    line.track(particles, num_turns=n_turns)
    expected = field.build_particles(*starts + 2 * np.pi * n_turns * field.orbit_tunes[:, None])
    for name in ("x", "y", "zeta", "delta"):
        allowed = n_turns * 1e-8 * np.abs(getattr(expected, name)).max()
        np.testing.assert_allclose(getattr(particles, name), getattr(expected, name), atol=allowed)

    along_n, along_u1 = tracked_spins(field, ANGLES, n_turns)
    u1, u2, n = field.frame(*advanced(field, ANGLES, n_turns))
    assert np.linalg.norm(along_n - n, axis=1).max() < field.n_error
    phases = np.angle(
        (along_u1 * (u1 - 1j * u2)).sum(axis=1)
        * np.exp(-2j * np.pi * field.spin_tune * np.arange(n_turns))
    )
    assert np.abs(phases).max() / (2 * np.pi * n_turns) < field.spin_tune_error


def test_outside_the_bucket_the_error_says_so(slow_ring):
    with pytest.raises(xst.TorusError, match="outside the RF bucket"):
        xst.spin_field(slow_ring[0], 1e-8, 1e-8, 1.5 * bucket_action(*slow_ring))
