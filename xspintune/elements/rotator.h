#ifndef XSPINTUNE_ROTATOR_H
#define XSPINTUNE_ROTATOR_H

GPUFUN
void SpinRotator_track_local_particle(SpinRotatorData el, LocalParticle* part0) {
    // Knobs can set the components one by one, so the axis is normalized here.
    // A zero axis gives NaN spins, not a snake that is silently off.
    XstVector const axis = xst_axis_for_spins(
        xst_unit((XstVector){SpinRotatorData_get_axis_x(el), SpinRotatorData_get_axis_y(el),
                             SpinRotatorData_get_axis_s(el)}),
        SpinRotatorData_get_rot_s_rad(el) + SpinRotatorData_get_rot_s_rad_no_frame(el));
    double const sense = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1. : 1.;
    double const fixed = SpinRotatorData_get_angle(el);
    double const per_g_gamma = SpinRotatorData_get_angle_per_g_gamma(el);

    START_PER_PARTICLE_BLOCK(part0, part);
        double const g_gamma = LocalParticle_get_anomalous_magnetic_moment(part) * xst_gamma(part);
        XstVector const turn = xst_scaled(sense * (fixed + per_g_gamma * g_gamma), axis);
        xst_set_spin(part, xst_rotated(xst_rotation(turn), xst_get_spin(part)));
    END_PER_PARTICLE_BLOCK;
}

#endif
