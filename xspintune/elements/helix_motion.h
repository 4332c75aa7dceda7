// The orbit and the spin in the field of a helical dipole, and at its hard ends.
//
// With u across the field on the axis and v along it, the field is the gradient of b v f, where
// f = 2 I1(k r) / (k r) = 1 + k^2 w(r^2). Its vector potential is -b u along s, and across s the
// curl of b k u w. In this gauge the canonical momenta are continuous at a Maxwellian end.
#ifndef XSPINTUNE_HELIX_MOTION_H
#define XSPINTUNE_HELIX_MOTION_H

// In one step, the field or the spin turns by at most this many radians.
#define XST_HELIX_STEP 0.27
#define XST_HELIX_MAX_STEPS 100000
#define XST_HELIX_MAX_TERMS 60  // enough for a particle three pitches from the axis
// Each iteration gains some three digits, so what follows a change this small is rounding.
#define XST_HELIX_SETTLED 1e-15
#define XST_HELIX_MAX_ITERATIONS 60

// `b` is the field over the reference rigidity, and `k` is negative in a left-handed helix.
typedef struct { double b, k; XstSpecies species; } XstHelix;

// With the canonical momenta. `detour` is the path less the distance along s.
typedef struct { double x, y, px, py, detour; } XstOrbit;

typedef struct { double x, y; } XstPair;

// The series w and its first two derivatives by r^2, at the place r.
typedef struct { XstPair r; double w, first, second; } XstProfile;

GPUFUN
XstOrbit xst_orbit_plus(XstOrbit a, double factor, XstOrbit b) {
    return (XstOrbit){a.x + factor * b.x, a.y + factor * b.y, a.px + factor * b.px,
                      a.py + factor * b.py, a.detour + factor * b.detour};
}

GPUFUN
double xst_orbit_distance(XstOrbit a, XstOrbit b) {
    return fabs(a.x - b.x) + fabs(a.y - b.y) + fabs(a.px - b.px) + fabs(a.py - b.py);
}

GPUFUN
double xst_pair_dot(XstPair a, XstPair b) {
    return a.x * b.x + a.y * b.y;
}

// A quarter of a turn about s, which takes u to v.
GPUFUN
XstPair xst_quarter_turn(XstPair a) {
    return (XstPair){-a.y, a.x};
}

GPUFUN
XstProfile xst_profile(double k, XstOrbit at) {
    double const rho = at.x * at.x + at.y * at.y;
    XstProfile sum = {{at.x, at.y}, rho / 8., 1. / 8., 0.};
    double term = k * k / 192.;  // of w, over rho^2
    for (int n = 2; n < XST_HELIX_MAX_TERMS && n * n * term > 1e-17 * sum.second; n++) {
        sum.w += term * rho * rho;
        sum.first += n * term * rho;
        sum.second += n * (n - 1) * term;
        term *= k * k * rho / (4. * (n + 1) * (n + 2));
    }
    return sum;
}

// The gradient of (e . r) w.
GPUFUN
XstPair xst_profile_gradient(XstProfile const* at, XstPair e) {
    double const radial = 2. * xst_pair_dot(e, at->r) * at->first;
    return (XstPair){at->w * e.x + radial * at->r.x, at->w * e.y + radial * at->r.y};
}

// The vector potential across s that is the curl of (e . r) w.
GPUFUN
XstPair xst_profile_potential(XstProfile const* at, XstPair e) {
    XstPair const gradient = xst_profile_gradient(at, e);
    return (XstPair){gradient.y, -gradient.x};
}

// The gradient of t . (that potential), at a fixed t.
GPUFUN
XstPair xst_profile_force(XstProfile const* at, XstPair e, XstPair t) {
    XstPair const z = xst_quarter_turn(t), r = at->r;
    double const er = xst_pair_dot(e, r), rz = xst_pair_dot(r, z), twice = 2. * at->first;
    double const radial = twice * xst_pair_dot(e, z) + 4. * at->second * er * rz;
    return (XstPair){radial * r.x + twice * (rz * e.x + er * z.x),
                     radial * r.y + twice * (rz * e.y + er * z.y)};
}

// Hamilton's equations, where the axis u is the unit vector `u`.
GPUFUN
XstOrbit xst_helix_slope(XstHelix const* helix, XstPair u, XstOrbit orbit) {
    XstProfile const at = xst_profile(helix->k, orbit);
    XstPair const e = {helix->b * helix->k * u.x, helix->b * helix->k * u.y};
    XstPair const a = xst_profile_potential(&at, e), kinetic = {orbit.px - a.x, orbit.py - a.y};
    double const p = helix->species.momentum, across = xst_pair_dot(kinetic, kinetic);
    double const ps = sqrt(p * p - across);
    XstPair const t = {kinetic.x / ps, kinetic.y / ps}, force = xst_profile_force(&at, e, t);
    return (XstOrbit){
        t.x, t.y, force.x - helix->b * u.x, force.y - helix->b * u.y, across / (ps * (p + ps))};
}

// The spin's rotation vector per metre in the frame (u, v, s), where it is nearly constant.
GPUFUN
XstVector xst_helix_precession(XstHelix const* helix, XstPair u, XstOrbit orbit, XstOrbit slope) {
    XstPair const v = xst_quarter_turn(u), r = {orbit.x, orbit.y}, t = {slope.x, slope.y};
    XstOrbit const turned = {xst_pair_dot(u, r), xst_pair_dot(v, r)};
    XstProfile const at = xst_profile(helix->k, turned);
    double const k = helix->k, anomaly = helix->species.anomaly, gamma = helix->species.gamma;
    XstPair const rise = xst_profile_gradient(&at, (XstPair){0., k * k});
    XstVector const field = xst_scaled(
        helix->b * (1. + slope.detour) / helix->species.momentum,
        (XstVector){rise.x, 1. + rise.y, -k * turned.x * (1. + k * k * at.w)});
    XstVector const path = xst_unit((XstVector){xst_pair_dot(u, t), xst_pair_dot(v, t), 1.});
    XstVector precession = xst_plus(
        xst_scaled(anomaly * (gamma - 1.) * xst_dot(field, path), path),
        -(1. + anomaly * gamma), field);
    precession.s -= k;
    return precession;
}

// Magnus' rotation of sixth order, from the precession at the three Gauss points of a step.
GPUFUN
XstRotation xst_magnus_step(XstVector const* at, double ds) {
    XstVector const mean = xst_scaled(ds, at[1]);
    XstVector const linear = xst_scaled(ds * sqrt(15.) / 3., xst_plus(at[2], -1., at[0]));
    XstVector const quadratic = xst_scaled(
        ds * 10. / 3., xst_plus(xst_plus(at[2], 1., at[0]), -2., at[1]));
    XstVector const inner = xst_cross(mean, linear);
    XstVector const outer = xst_cross(
        xst_plus(xst_plus(inner, -20., mean), -1., quadratic),
        xst_plus(linear, -1. / 60., xst_cross(mean, xst_plus(inner, 2., quadratic))));
    return xst_rotation(xst_plus(xst_plus(mean, 1. / 12., quadratic), 1. / 240., outer));
}

// One step of Gauss and Legendre's implicit rule of sixth order, which is symplectic and its own
// inverse. The axis u starts at `angle` from x. `rotation`, if wanted, is in the frame (u, v, s).
// Returns whether the iteration has settled.
GPUFUN
int xst_helix_step(XstHelix const* helix, double angle, double ds, XstOrbit* orbit,
                   XstRotation* rotation) {
    double const root = sqrt(15.), weights[3] = {5. / 18., 8. / 18., 5. / 18.};
    double const rule[3][3] = {
        {5. / 36., 2. / 9. - root / 15., 5. / 36. - root / 30.},
        {5. / 36. + root / 24., 2. / 9., 5. / 36. - root / 24.},
        {5. / 36. + root / 30., 2. / 9. + root / 15., 5. / 36.}};
    XstPair u[3];
    XstOrbit stages[3], slopes[3];
    for (int i = 0; i < 3; i++) {
        double const here = angle + helix->k * ds * (0.5 + (i - 1) * root / 10.);
        u[i] = (XstPair){cos(here), sin(here)};
        slopes[i] = (XstOrbit){orbit->px, orbit->py, -helix->b * u[i].x, -helix->b * u[i].y};
    }
    double change = 1.;
    for (int count = 0; count < XST_HELIX_MAX_ITERATIONS && change > XST_HELIX_SETTLED; count++) {
        change = 0.;
        for (int i = 0; i < 3; i++) {
            stages[i] = *orbit;
            for (int j = 0; j < 3; j++) {
                stages[i] = xst_orbit_plus(stages[i], ds * rule[i][j], slopes[j]);
            }
            XstOrbit const slope = xst_helix_slope(helix, u[i], stages[i]);
            change += fabs(ds) * xst_orbit_distance(slope, slopes[i]);
            slopes[i] = slope;
        }
    }
    for (int i = 0; i < 3; i++) *orbit = xst_orbit_plus(*orbit, ds * weights[i], slopes[i]);
    if (rotation) {
        XstVector at[3];
        for (int i = 0; i < 3; i++) at[i] = xst_helix_precession(helix, u[i], stages[i], slopes[i]);
        *rotation = xst_then(*rotation, xst_magnus_step(at, ds));
    }
    return change <= XST_HELIX_SETTLED;
}

// Maxwell's equations leave open how much sextupole an end has. With this much, the end does not
// kick a particle in the plane u = 0, where the orbit of a snake crosses it.
GPUFUN
XstPair xst_end_sextupole(double strength, XstPair u, XstPair r) {
    XstPair const v = xst_quarter_turn(u);
    double const ru = xst_pair_dot(u, r), rv = xst_pair_dot(v, r);
    double const along_u = strength * ru * rv / 4., along_v = strength * (ru * ru - rv * rv) / 8.;
    return (XstPair){along_u * u.x + along_v * v.x, along_u * u.y + along_v * v.y};
}

// The limit of a short fringe field, which is entered if `way` is 1 and left if it is -1. There the
// potential across s has a spike, the curl of -b v w, which the implicit midpoint rule crosses.
// `rotation`, if wanted, is in the frame (x, y, s) outside, and (u, v, s) inside.
GPUFUN
int xst_helix_end(XstHelix const* helix, double angle, int way, XstOrbit* orbit,
                  XstRotation* rotation) {
    double const b = helix->b, k = helix->k, p = helix->species.momentum;
    XstPair const u = {cos(angle), sin(angle)}, v = xst_quarter_turn(u);
    XstPair const e = {-way * b * v.x, -way * b * v.y};
    XstOrbit const start = *orbit;
    XstOrbit middle = start;
    double change = 1.;
    for (int count = 0; count < XST_HELIX_MAX_ITERATIONS && change > XST_HELIX_SETTLED; count++) {
        XstProfile const at = xst_profile(k, middle);
        XstPair const t = {middle.px / p, middle.py / p}, a = xst_profile_potential(&at, e);
        XstPair const force = xst_profile_force(&at, e, t);
        XstPair const kick = xst_end_sextupole(way * b * k, u, at.r);
        XstOrbit const jump = {
            -a.x / p, -a.y / p, force.x + kick.x, force.y + kick.y, -xst_pair_dot(t, a) / p};
        XstOrbit const end = xst_orbit_plus(start, 1., jump);
        change = xst_orbit_distance(end, *orbit);
        *orbit = end;
        middle = xst_orbit_plus(start, 0.5, jump);
    }
    if (rotation) {
        XstOrbit const outside = way > 0 ? start : *orbit, inside = way > 0 ? *orbit : start;
        XstProfile const at = xst_profile(k, inside);
        XstPair const a = xst_profile_potential(&at, (XstPair){b * k * u.x, b * k * u.y});
        // Summed through the fringe, the field along the path is the scalar potential inside.
        double const field_along = b * xst_pair_dot(v, at.r) * (1. + k * k * at.w) / p;
        // The spike swings the spin out and back while the rising dipole field turns it.
        double const twist = POW2(helix->species.anomaly * helix->species.gamma * b / p)
            * xst_pair_dot(u, at.r) * xst_pair_dot(v, at.r) * at.first;
        XstRotation const inwards = xst_then(
            xst_impulse(&helix->species, xst_direction(outside.px, outside.py, p),
                        xst_direction(inside.px - a.x, inside.py - a.y, p), field_along),
            xst_rotation((XstVector){0., 0., twist - angle}));
        *rotation = xst_then(*rotation, way > 0 ? inwards : xst_inverse(inwards));
    }
    return change <= XST_HELIX_SETTLED;
}

// From outside to outside, over a `length` that is negative when backtracking. `spin_rate` is how
// fast the reference particle's spin turns, since steps that depend on the coordinates would leave
// the map neither smooth nor symplectic. Returns whether the particle got through.
GPUFUN
int xst_cross_helix(XstHelix const* helix, double angle, double length, double spin_rate,
                    XstOrbit* orbit, XstRotation* rotation) {
    double const steps = fabs(length) * fmax(fabs(helix->k), spin_rate) / XST_HELIX_STEP;
    if (!(steps < XST_HELIX_MAX_STEPS)) return 0;
    int const n_steps = 1 + (int) steps;
    double const ds = length / n_steps;
    int is_on_course = xst_helix_end(helix, angle, 1, orbit, rotation);
    for (int step = 0; step < n_steps && is_on_course; step++) {
        is_on_course = xst_helix_step(helix, angle + helix->k * ds * step, ds, orbit, rotation);
    }
    return is_on_course && xst_helix_end(helix, angle + helix->k * length, -1, orbit, rotation);
}

#endif
