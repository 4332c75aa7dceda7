#ifndef XSPINTUNE_ROTATOR_H
#define XSPINTUNE_ROTATOR_H

GPUFUN
void SpinRotator_track_local_particle(SpinRotatorData el, LocalParticle* part0) {
    double ax = SpinRotatorData_get_axis_x(el);
    double ay = SpinRotatorData_get_axis_y(el);
    double as = SpinRotatorData_get_axis_s(el);

    // Knobs can set the components one by one, so the axis is normalized here.
    // A zero axis gives NaN spins, not a snake that is silently off.
    double const sense = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1. : 1.;
    double const scale = sense / sqrt(ax * ax + ay * ay + as * as);

#ifdef XTRACK_MULTIPOLE_NO_SYNRAD
    // With spin switched off, xtrack rolls the orbit into our frame but not the spin.
    double const roll = SpinRotatorData_get_rot_s_rad(el)
        + SpinRotatorData_get_rot_s_rad_no_frame(el);
    double const rolled_x = cos(roll) * ax - sin(roll) * ay;
    ay = sin(roll) * ax + cos(roll) * ay;
    ax = rolled_x;
#endif

    double const fixed = SpinRotatorData_get_angle(el);
    double const per_g_gamma = SpinRotatorData_get_angle_per_g_gamma(el);

    START_PER_PARTICLE_BLOCK(part0, part);
        double const g_gamma = LocalParticle_get_anomalous_magnetic_moment(part) * xst_gamma(part);
        double const angle = scale * (fixed + per_g_gamma * g_gamma);
        xst_rotate_spin(part, angle * ax, angle * ay, angle * as);
    END_PER_PARTICLE_BLOCK;
}

#endif
