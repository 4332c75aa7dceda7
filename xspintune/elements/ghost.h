// A private copy of one particle, which xtrack's elements track like any other.
#ifndef XSPINTUNE_GHOST_H
#define XSPINTUNE_GHOST_H

#define XST_DECLARE_NUMBER(NAME) double NAME;
#define XST_DECLARE(TYPE, NAME) TYPE NAME;
typedef struct {
    XT_LP_SCALAR_NUM_FIELDS(XST_DECLARE_NUMBER)
    XT_LP_INT_FIELDS(XST_DECLARE)
    XT_LP_UINT32_FIELDS(XST_DECLARE)
} XstState;

// Whatever tracks `view` changes `state`.
typedef struct { XstState state; LocalParticle view; } XstGhost;

#define XST_COPY_NUMBER(NAME) ghost->state.NAME = part->NAME[part->ipart]; \
    ghost->view.NAME = &ghost->state.NAME;
#define XST_COPY(TYPE, NAME) XST_COPY_NUMBER(NAME)

GPUFUN
void xst_make_ghost(XstGhost* ghost, LocalParticle const* part) {
    ghost->view = *part;
    XT_LP_SCALAR_NUM_FIELDS(XST_COPY_NUMBER)
    XT_LP_INT_FIELDS(XST_COPY)
    XT_LP_UINT32_FIELDS(XST_COPY)
    ghost->view.ipart = 0;
    ghost->view.endpart = ghost->view._capacity = ghost->view._num_active_particles = 1;
    ghost->view._num_lost_particles = 0;
}

GPUFUN
void xst_set_backwards(XstGhost* ghost, int backwards) {
    uint64_t const flag = (uint64_t) 1 << XS_FLAG_BACKTRACK;
    ghost->view.track_flags = (ghost->view.track_flags & ~flag) | (backwards ? flag : 0);
}

GPUFUN
XstVector xst_spin_of(XstState const* state) {
    return (XstVector){state->spin_x, state->spin_y, state->spin_z};
}

GPUFUN
void xst_set_spin(XstState* state, XstVector spin) {
    state->spin_x = spin.x;
    state->spin_y = spin.y;
    state->spin_z = spin.s;
}

#endif
