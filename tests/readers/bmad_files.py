"""Small Bmad files for tests."""

import numpy as np

import xspintune as xst

BEAM = "parameter[particle] = proton; parameter[p0c] = 2e9"
RIGIDITY = 2e9 / 299792458
COORDINATES = ("x", "px", "y", "py", "zeta", "delta")
SPINS = ("spin_x", "spin_y", "spin_z")


def loaded(folder, text, members=None, after="", **options):
    """`text` starts on the file's second line. `members` are those of the line."""
    ring = f"ring: line = ({members})\nuse, ring" if members else ""
    (folder / "ring.bmad").write_text(f"{BEAM}\n{text}\n{ring}\n{after}\n")
    return xst.load(folder / "ring.bmad", **options)


def starts(size=1e-3):
    return size * np.random.default_rng(5).normal(size=(6, 4))


def tracked(line, coordinates, spin=(0.6, 0.48, 0.64)):
    """The six coordinates and the spin at the end of the line."""
    given = dict(zip(COORDINATES + SPINS, [*coordinates, *spin], strict=True))
    particles = line.build_particles(**given)
    line.track(particles)
    assert (particles.state > 0).all()
    return np.array([getattr(particles, name) for name in given])


def assert_alike(one, other, atol=1e-12):
    assert abs(one.get_length() - other.get_length()) < 1e-11
    np.testing.assert_allclose(tracked(one, starts()), tracked(other, starts()), rtol=0, atol=atol)
