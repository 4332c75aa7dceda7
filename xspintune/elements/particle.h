// What all our elements read of a particle, and write.
#ifndef XSPINTUNE_PARTICLE_H
#define XSPINTUNE_PARTICLE_H

GPUFUN
XstVector xst_get_spin(LocalParticle* part) {
    return (XstVector){LocalParticle_get_spin_x(part), LocalParticle_get_spin_y(part),
                       LocalParticle_get_spin_z(part)};
}

GPUFUN
void xst_set_spin(LocalParticle* part, XstVector spin) {
    LocalParticle_set_spin_x(part, spin.x);
    LocalParticle_set_spin_y(part, spin.y);
    LocalParticle_set_spin_z(part, spin.s);
}

GPUFUN
int xst_has_spin(LocalParticle* part) {
    XstVector const spin = xst_get_spin(part);
    return spin.x || spin.y || spin.s;
}

// The particle's own Lorentz factor.
GPUFUN
double xst_gamma(LocalParticle* part) {
    return LocalParticle_get_gamma0(part)
        * (1. + LocalParticle_get_beta0(part) * LocalParticle_get_ptau(part));
}

// An axis of an element with this `roll`, in the frame of the spins. With spin switched off, xtrack
// rolls the orbit into the element's frame but not the spin.
GPUFUN
XstVector xst_axis_for_spins(XstVector axis, double roll) {
#ifdef XTRACK_MULTIPOLE_NO_SYNRAD
    return xst_rotated(xst_rotation((XstVector){0., 0., roll}), axis);
#else
    return axis;
#endif
}

#endif
