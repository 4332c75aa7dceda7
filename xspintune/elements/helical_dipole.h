#ifndef XSPINTUNE_HELICAL_DIPOLE_H
#define XSPINTUNE_HELICAL_DIPOLE_H

#include "xtrack/beam_elements/elements_src/track_magnet_radiation.h"

// With radiation on, a particle radiates at this many places in each twist.
#define XST_RADIATING_PLACES 16

// The part of a helix that starts where its axis u is at `angle`.
GPUFUN
void xst_track_helix_piece(HelicalDipoleData el, LocalParticle* part, double k, double angle,
                           double length) {
    double const anomaly = LocalParticle_get_anomalous_magnetic_moment(part);
    double const b = HelicalDipoleData_get_field(el) * C_LIGHT * LocalParticle_get_q0(part)
        * LocalParticle_get_chi(part) / LocalParticle_get_p0c(part);
    XstHelix const helix = {b, k, {1. + LocalParticle_get_delta(part), xst_gamma(part), anomaly}};
    double const spin_rate = fabs(b) * (1. + fabs(anomaly) * LocalParticle_get_gamma0(part));

    XstOrbit orbit = {LocalParticle_get_x(part), LocalParticle_get_y(part),
                      LocalParticle_get_px(part), LocalParticle_get_py(part)};
    int const has_spin = xst_has_spin(part);
    XstRotation rotation = XST_NO_ROTATION;
    if (!xst_cross_helix(&helix, angle, length, spin_rate, &orbit, has_spin ? &rotation : 0)) {
        LocalParticle_set_state(part, XT_LOST_ON_APERTURE);  // the field has turned it round
        return;
    }
    double const roll = HelicalDipoleData_get_rot_s_rad(el)
        + HelicalDipoleData_get_rot_s_rad_no_frame(el);
    rotation.v = xst_axis_for_spins(rotation.v, roll);
    xst_set_spin(part, xst_rotated(rotation, xst_get_spin(part)));

    double const slowness = 1. / LocalParticle_get_rvv(part);
    LocalParticle_set_x(part, orbit.x);
    LocalParticle_set_y(part, orbit.y);
    LocalParticle_set_px(part, orbit.px);
    LocalParticle_set_py(part, orbit.py);
    LocalParticle_add_to_zeta(part, length * (1. - slowness) - orbit.detour * slowness);
    LocalParticle_add_to_s(part, length);
}

// The part of a helix that has the share `weight` of its length, from the share `start` on.
// Each piece has hard ends. Those that meet undo each other exactly.
GPUFUN
void xst_track_helix(HelicalDipoleData el, LocalParticle* part0, double start, double weight,
                     int64_t radiation_flag) {
    int const backwards = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK);
    double const whole = HelicalDipoleData_get_length(el);
    double const k = (HelicalDipoleData_get_handedness(el) < 0 ? -2. : 2.) * PI
        / HelicalDipoleData_get_pitch(el);
    double const angle = HelicalDipoleData_get_entry_angle(el)
        + k * whole * (start + backwards * weight);
#ifdef XTRACK_MULTIPOLE_NO_SYNRAD
    radiation_flag = 0;
#endif
    double const twists = fmin(fabs(k * whole * weight) / (2. * PI), XST_HELIX_MAX_STEPS);
    // An even number, since particles radiate in the middle of each pair.
    int const n_pieces = radiation_flag ? 2 + 2 * (int) (XST_RADIATING_PLACES * twists) : 1;
    double const length = (backwards ? -whole : whole) * weight / n_pieces;
    for (int piece = 0; piece < n_pieces; piece++) {
        double of_first[3];  // what the first particle radiates, which twiss gives to all
        START_PER_PARTICLE_BLOCK(part0, part);
            if (LocalParticle_get_state(part) > 0) {
#ifndef XTRACK_MULTIPOLE_NO_SYNRAD
                if (piece % 2) {
                    magnet_radiation(
                        part, fabs(HelicalDipoleData_get_field(el)), 2. * length, 2. * length,
                        radiation_flag, NULL, &of_first[0], &of_first[1], &of_first[2]);
                }
#endif
                xst_track_helix_piece(el, part, k, angle + k * length * piece, length);
            }
        END_PER_PARTICLE_BLOCK;
    }
}

GPUFUN
void HelicalDipole_track_local_particle(HelicalDipoleData el, LocalParticle* part0) {
    xst_track_helix(el, part0, 0., 1., HelicalDipoleData_get_radiation_flag(el));
}

#endif
