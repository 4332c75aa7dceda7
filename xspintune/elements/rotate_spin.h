#ifndef XSPINTUNE_ROTATE_SPIN_H
#define XSPINTUNE_ROTATE_SPIN_H

#include "xtrack/headers/track.h"

// Turn the spin by the right-handed rotation vector (wx, wy, ws).
GPUFUN
void xst_rotate_spin(LocalParticle* part, double wx, double wy, double ws) {
    double const angle = sqrt(wx * wx + wy * wy + ws * ws);
    if (angle == 0.) return;

    double const scalar = cos(0.5 * angle);
    double const scale = sin(0.5 * angle) / angle;
    double const qx = scale * wx, qy = scale * wy, qs = scale * ws;

    double const sx = LocalParticle_get_spin_x(part);
    double const sy = LocalParticle_get_spin_y(part);
    double const ss = LocalParticle_get_spin_z(part);
    double const tx = 2. * (qy * ss - qs * sy);
    double const ty = 2. * (qs * sx - qx * ss);
    double const ts = 2. * (qx * sy - qy * sx);

    LocalParticle_set_spin_x(part, sx + scalar * tx + qy * ts - qs * ty);
    LocalParticle_set_spin_y(part, sy + scalar * ty + qs * tx - qx * ts);
    LocalParticle_set_spin_z(part, ss + scalar * ts + qx * ty - qy * tx);
}

// The particle's own Lorentz factor.
GPUFUN
double xst_gamma(LocalParticle* part) {
    return LocalParticle_get_gamma0(part)
        * (1. + LocalParticle_get_beta0(part) * LocalParticle_get_ptau(part));
}

#endif
