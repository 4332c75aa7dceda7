// The Thomas-BMT rotation in an impulse, from the directions of motion either side of it.
#ifndef XSPINTUNE_THIN_PRECESSION_H
#define XSPINTUNE_THIN_PRECESSION_H

// What a magnetic field leaves unchanged. The momentum is 1 + delta.
typedef struct { double momentum, gamma, anomaly, chi; } XstSpecies;

GPUFUN
XstVector xst_direction(double px, double py, double momentum) {
    double const x = px / momentum, y = py / momentum;
    return (XstVector){x, y, sqrt(1. - x * x - y * y)};
}

// The rotation vector that takes one direction to another.
GPUFUN
XstVector xst_deflection(XstVector before, XstVector after) {
    XstVector const normal = xst_cross(before, after);
    double const squared = xst_dot(normal, normal);
    if (squared < 1e-8) return xst_scaled(1. + squared / 6., normal);
    return xst_scaled(asin(sqrt(squared)) / sqrt(squared), normal);
}

// Follows the direction of motion, and turns by `extra` on top of that, halfway through.
GPUFUN
XstRotation xst_follow(XstVector before, XstVector middle, XstVector after, XstVector extra) {
    XstRotation const first_half = xst_rotation_between(before, middle);
    return xst_then(xst_then(first_half, xst_rotation(extra)), xst_rotation_between(middle, after));
}

// A magnetic impulse. `field_along` is the integral of B / (B rho) along the path.
GPUFUN
XstRotation xst_impulse(XstSpecies const* species, XstVector before, XstVector after,
                        double field_along) {
    XstVector const middle = xst_unit(xst_plus(before, 1., after));
    XstVector const across = xst_scaled(
        species->anomaly * species->gamma, xst_deflection(before, after));
    return xst_follow(
        before, middle, after, xst_plus(across, -(1. + species->anomaly) * field_along, middle));
}

// A magnetic impulse without a field along s, in which the reference frame bends by `bend`.
GPUFUN
XstRotation xst_transverse_impulse(XstSpecies const* species, XstVector before, XstVector after,
                                   double bend) {
    XstVector const middle = xst_unit(xst_plus(before, 1., after));
    double const bend_along = bend * middle.y;
    XstVector const bend_across = xst_plus((XstVector){0., bend, 0.}, -bend_along, middle);
    XstVector const field_across = xst_plus(bend_across, -1., xst_deflection(before, after));
    // The deflection shows the field across the path. The rest is what cancels its s component.
    double const field_along = -field_across.s / middle.s;
    XstVector const across = xst_scaled(-species->anomaly * species->gamma, field_across);
    double const twist = bend_along - (1. + species->anomaly) * field_along;
    return xst_follow(before, middle, after, xst_plus(across, twist, middle));
}

// An electric field along s, which takes the momentum from `from` to `to` and keeps px and py.
// Momenta are in units of the reference momentum, which is `beta_gamma0` times m c.
GPUFUN
XstRotation xst_acceleration(double px, double py, double from, double to, double beta_gamma0,
                             double anomaly) {
    // Gauss' rule in log(momentum), in which even a large gain is smooth.
    double const nodes[3] = {0.1127016653792583, 0.5, 0.8872983346207417};
    double const weights[3] = {5. / 18., 8. / 18., 5. / 18.};
    double const growth = log(to / from);
    int const n_steps = 1 + (int) (20. * fabs(growth));
    double sum = 0.;
    for (int i = 0; i < 3 * n_steps; i++) {
        double const momentum = from * exp(growth * (i / 3 + nodes[i % 3]) / n_steps);
        double const beta_gamma_squared = POW2(momentum * beta_gamma0);
        double const gamma = sqrt(1. + beta_gamma_squared);
        double const per_deflection = beta_gamma_squared / gamma * (anomaly + 1. / (1. + gamma));
        sum += weights[i % 3] * per_deflection / sqrt(momentum * momentum - px * px - py * py);
    }
    return xst_rotation(xst_scaled(sum * growth / n_steps, (XstVector){py, -px, 0.}));
}

#endif
