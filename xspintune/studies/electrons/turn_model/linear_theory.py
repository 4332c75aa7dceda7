"""The formula for a beam without size, from the linearized turn."""

import numpy as np

from .bends import DIFFUSION, PLACE_WEIGHTS, Geometry
from .linear_field import linear_gradient, linear_turn
from .natural_beam import quadrupole_share
from .photon_kicks import Transport, block_moments, paths_inside, response
from .tracked_model import Constants, RadiatingRing

_SMALL_DIFFUSION = 1e-6  # below it, the errors from the bends no longer count as relative


def constants_of(radiating: RadiatingRing) -> Constants:
    frame, bends, ring = radiating.frame, radiating.bends, radiating.ring
    whole = radiating.on_closed_orbit()
    at_bends = Transport(*(part[:-1] for part in whole))
    turn = linear_turn(frame, whole)
    matrix = response(radiating.n0, linear_gradient(turn, radiating.rotation, radiating.n0))
    return Constants(
        sizes=radiating.sizes,
        natural=radiating.natural,
        scales=frame.scales,
        emittances=radiating.emittances / frame.scales**2,
        damping=radiating.radiation.damping,
        excitation=radiating.radiation.excitation / frame.scales**2,
        tunes=ring.tunes,
        rotation=radiating.rotation,
        turn=turn,
        rate=bends.rate,
        period=bends.period,
        energy_loss=bends.energy_loss,
        linear=block_moments(bends.geometry, at_bends)[0],
        bend_errors=_scaled_bend_errors(bends.geometry, at_bends, matrix, radiating.n0),
        to_line_start=radiating.to_line_start,
        loss_share=bends.energy_loss / ring.twiss.particle_on_co.energy0[0],
        quadrupole_share=quadrupole_share(bends, radiating.emittances),
    )


def _scaled_bend_errors(
    geometry: Geometry, transport: Transport, matrix: np.ndarray, n0: np.ndarray
) -> np.ndarray:
    """By the next terms of the path, which the `matrix` of `response` turns into ∂n/∂δ."""
    paths = np.array(paths_inside(geometry, transport))[..., 0, :] @ matrix.T
    axis = (geometry.axis[:, None] @ transport.rotation[::2, 0])[:, 0]
    integrands = np.stack([(axis * paths).sum(axis=-1), DIFFUSION * (paths**2).sum(axis=-1)], 1)
    straight, parabola, cubic = PLACE_WEIGHTS @ integrands
    errors = np.abs(cubic - parabola) + np.abs(parabola - straight) * geometry.focusing / 8
    # On a sloping orbit δ also tips the axis of precession, which adds a wave to the parabola.
    wave = np.hypot(*geometry.velocity.T[:2]) * np.minimum(geometry.precession**2 / 12, 2)
    tilt, size = np.linalg.norm([np.cross(axis, n0), paths[0, 1]], axis=-1)
    errors += wave * np.array([tilt, 2 * DIFFUSION * size])
    scale = parabola[1] @ geometry.weight + _SMALL_DIFFUSION
    return errors @ geometry.weight / [np.sqrt(scale), scale]


def bend_errors(constants: Constants, diffusion: float) -> np.ndarray:
    """Of b·∂n/∂δ and of `diffusion`, which is (11/18)|∂n/∂δ|², from the inside of the bends."""
    scale = abs(diffusion) + _SMALL_DIFFUSION
    return constants.bend_errors * [np.sqrt(scale), scale]
