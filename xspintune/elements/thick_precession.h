// The Lorentz and Thomas-BMT equations in the body of a magnet, integrated to fourth order.
#ifndef XSPINTUNE_THICK_PRECESSION_H
#define XSPINTUNE_THICK_PRECESSION_H

#define XST_MAX_ORDERS 24
#define XST_MAX_STEPS 100000
// Steps must not depend on the coordinates, or the rotation would not be smooth in them.
// So they are chosen for a particle this far off the axis, in metres.
#define XST_DESIGN_RADIUS 0.01

// Fields are divided by the reference rigidity.
typedef struct {
    double length, curvature;
    int n_orders;
    double normal[XST_MAX_ORDERS], skew[XST_MAX_ORDERS];  // By + i Bx in powers of x + i y
    double ks_entry, ks_exit, x0, y0;                     // the solenoid field and its axis
} XstBody;

typedef struct { double x, y, px, py; } XstRay;  // with the kinetic momenta

GPUFUN
XstRay xst_ray_plus(XstRay a, double factor, XstRay b) {
    return (XstRay){
        a.x + factor * b.x, a.y + factor * b.y, a.px + factor * b.px, a.py + factor * b.py};
}

// The magnetic scalar potential of the first `n_orders` multipoles.
GPUFUN
double xst_potential(XstBody const* body, int n_orders, double x, double y) {
    double real = 0., imaginary = 0.;
    for (int n = n_orders - 1; n >= 0; n--) {
        double const a = real + body->normal[n] / (n + 1), b = imaginary + body->skew[n] / (n + 1);
        real = a * x - b * y;
        imaginary = a * y + b * x;
    }
    return imaginary;
}

GPUFUN
XstVector xst_multipole_field(XstBody const* body, double x, double y) {
    double by = 0., bx = 0.;
    for (int n = body->n_orders - 1; n >= 0; n--) {
        double const next = body->normal[n] + by * x - bx * y;
        bx = body->skew[n] + by * y + bx * x;
        by = next;
    }
    return (XstVector){bx, by, 0.};
}

// The field times 1 + h x, with the curvature terms of the orbit's Hamiltonian.
GPUFUN
XstVector xst_field(XstBody const* body, double chi, double x, double y, double fraction) {
    XstVector const straight = xst_multipole_field(body, x, y);
    double const h = body->curvature, k1 = body->normal[1];
    double const by = straight.y + h * (body->normal[0] * x + k1 * (x * x - 0.5 * y * y));
    double const bx = straight.x + h * k1 * x * y;

    // The solenoid field is already the particle's own, from xst_solenoid_share.
    double const rise = body->ks_exit - body->ks_entry;
    double const radial = rise == 0. ? 0. : -0.5 * rise / body->length;
    return (XstVector){
        chi * bx + radial * (x - body->x0),
        chi * by + radial * (y - body->y0),
        body->ks_entry + fraction * rise};
}

// The ray's derivative along s and, if wanted, the spin's rotation vector per metre.
GPUFUN
XstRay xst_slope(XstBody const* body, XstSpecies const* species, XstRay ray, double fraction,
                 XstVector* precession) {
    double const p_squared = species->momentum * species->momentum, h = body->curvature;
    XstVector const p = {ray.px, ray.py, sqrt(p_squared - ray.px * ray.px - ray.py * ray.py)};
    double const per_ps = 1. / p.s, stretch = (1. + h * ray.x) * per_ps;
    XstVector const field = xst_scaled(
        per_ps, xst_field(body, species->chi, ray.x, ray.y, fraction));
    if (precession) {
        double const along = species->anomaly * (species->gamma - 1.) / p_squared;
        *precession = xst_plus(
            xst_scaled(along * xst_dot(field, p), p),
            -(1. + species->anomaly * species->gamma), field);
        precession->y += h;
    }
    XstVector const force = xst_cross(p, field);
    return (XstRay){stretch * p.x, stretch * p.y, force.x + h * p.s, force.y};
}

// A Runge-Kutta step over the part `width` of the body. `slope` is the derivative at its start.
GPUFUN
XstRay xst_advance(XstBody const* body, XstSpecies const* species, XstRay ray, XstRay slope,
                   double fraction, double width) {
    double const ds = width * body->length, middle = fraction + 0.5 * width;
    XstRay const second = xst_slope(body, species, xst_ray_plus(ray, 0.5 * ds, slope), middle, 0);
    XstRay const third = xst_slope(body, species, xst_ray_plus(ray, 0.5 * ds, second), middle, 0);
    XstRay const last = xst_slope(body, species, xst_ray_plus(ray, ds, third), fraction + width, 0);
    XstRay const sum = xst_ray_plus(
        xst_ray_plus(slope, 1., last), 2., xst_ray_plus(second, 1., third));
    return xst_ray_plus(ray, ds / 6., sum);
}

// The rotation in one step, from the precession at its start, middle and end. The mean is taken
// exactly, and the variation to first order in the frame that turns with the mean. So a step may
// hold many spin turns, as a bend at high energy does.
GPUFUN
XstRotation xst_spin_step(XstVector start, XstVector middle, XstVector end, double ds) {
    XstVector const ends = xst_plus(start, 1., end);
    XstVector const mean = xst_scaled(ds / 6., xst_plus(ends, 4., middle));
    XstVector const linear = xst_scaled(ds, xst_plus(end, -1., start));
    XstVector const quadratic = xst_scaled(2. * ds, xst_plus(ends, -2., middle));

    // The spherical Bessel functions j1(z) / z and j2(z) / z^2 of half the mean angle.
    double const z2 = 0.25 * xst_dot(mean, mean);
    XstRotation const half = xst_rotation(xst_scaled(0.5, mean));
    double j1, j2;
    if (z2 < 0.04) {
        j1 = 1. / 3. - z2 * (1. / 30. - z2 * (1. / 840. - z2 * (1. / 45360. - z2 / 3991680.)));
        j2 = 1. / 15. - z2 * (1. / 210. - z2 * (1. / 7560. - z2 * (1. / 498960. - z2 / 51891840.)));
    } else {
        double const j0 = half.w * xst_dot(half.v, mean) / z2, cosine = 2. * half.w * half.w - 1.;
        j1 = (j0 - cosine) / z2;
        j2 = (3. * j1 - j0) / z2;
    }
    XstVector const variation = xst_cross(
        mean, xst_plus(xst_scaled(-0.25 * j1, linear), j2 / 24., xst_cross(mean, quadratic)));
    return xst_then(xst_then(half, xst_rotation(variation)), half);
}

// The focusing strength of the multipoles at the design radius.
GPUFUN
double xst_gradient(XstBody const* body) {
    double sum = 0.;
    for (int n = body->n_orders - 1; n >= 1; n--) {
        sum = sum * XST_DESIGN_RADIUS + n * (fabs(body->normal[n]) + fabs(body->skew[n]));
    }
    return sum;
}

// The fewest steps that reach `accuracy`. With the phase advances `orbit` and `spin` across the
// body, the relative error of n steps is below (orbit + spin) orbit^3 / (250 n^4).
GPUFUN
int xst_count_steps(XstBody const* body, double anomaly, double gamma0, double accuracy) {
    double const dipole = fabs(body->normal[0]) + fabs(body->skew[0]);
    double const gradient = xst_gradient(body), length = fabs(body->length);
    double const ks = fmax(fabs(body->ks_entry), fabs(body->ks_exit));
    double const ramp = fabs(body->ks_exit - body->ks_entry) / length;
    double const bending = fmax(dipole, fabs(body->curvature));
    double const orbit = length * sqrt(gradient + bending * bending + ks * ks + ramp);
    double const across = dipole + XST_DESIGN_RADIUS * (gradient + ks * ks + ramp);
    double const spin = length * fabs(anomaly) * (gamma0 * across + ks);
    double const steps = sqrt(sqrt((orbit + spin) * orbit * orbit * orbit / (250. * accuracy)));
    return steps < XST_MAX_STEPS ? 1 + (int) steps : XST_MAX_STEPS;
}

// The spin rotation in the body. `ray` is taken from the entry to the exit.
GPUFUN
XstRotation xst_cross_body(XstBody const* body, XstSpecies const* species, int n_steps,
                           XstRay* ray) {
    double const half_step = 0.5 / n_steps;
    XstRotation total = XST_NO_ROTATION;
    XstVector precession[3];
    XstRay slope = xst_slope(body, species, *ray, 0., &precession[2]);
    for (int step = 0; step < n_steps; step++) {
        precession[0] = precession[2];
        for (int half = 0; half < 2; half++) {
            double const fraction = (2 * step + half) * half_step;
            *ray = xst_advance(body, species, *ray, slope, fraction, half_step);
            slope = xst_slope(body, species, *ray, fraction + half_step, &precession[half + 1]);
        }
        total = xst_then(total, xst_spin_step(
            precession[0], precession[1], precession[2], body->length / n_steps));
    }
    return total;
}

#endif
