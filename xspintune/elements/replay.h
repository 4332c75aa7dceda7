// Tracking ghosts through the parent, to learn where a particle came from and how xtrack turned it.
#ifndef XSPINTUNE_REPLAY_H
#define XSPINTUNE_REPLAY_H

#include "xtrack/beam_elements/elements_src/track_misalignments.h"

// xtrack's numbers for its models and integrators.
enum { XST_DEFAULT = 0, XST_BEND_KICK_BEND = 2, XST_ROT_KICK_ROT = 3 };
enum { XST_YOSHIDA_6 = 2, XST_UNIFORM = 3, XST_NO_INTEGRATOR = 99 };
// Not zero, which keeps the tapering, and not the number of any model of radiation.
#define XST_TAPER_WITHOUT_RADIATION 99

// Fills `twin` with the parent as ghosts should see it: not radiating, and quick to track.
GPUFUN
void xst_make_twin(int64_t* twin, XstFields const* f, XstModel const* model) {
    memcpy(twin, f->data, f->size);
    // A slice starts with the distance to its own parent.
    if (f->piece != XST_WHOLE) twin[0] += (intptr_t) f->data - (intptr_t) twin;
    if (f->radiation_flag) twin[f->places.radiation_flag] = XST_TAPER_WITHOUT_RADIATION;

    // In a weak bend, xtrack's default equals the exact arc to rounding, at several times its cost.
    int const is_default_bend = f->is_curved_class && f->piece == XST_WHOLE
        && (f->model == XST_DEFAULT || f->model == XST_ROT_KICK_ROT)
        && (f->integrator == XST_DEFAULT || f->integrator == XST_YOSHIDA_6);
    int const is_weak = fabs(model->bend) < 0.02 && fabs(f->k0 * f->length) < 0.02;
    if (!is_default_bend || !is_weak || fabs(model->body.curvature) < 1e-6 || fabs(f->k0) < 1e-6) {
        return;
    }
    twin[f->places.model] = XST_BEND_KICK_BEND;
    int const is_pure_dipole = model->body.n_orders == 1 && model->body.skew[0] == 0.
        && f->arrays.knl.values[0] == 0. && !(f->arrays.knl_rel.size && f->arrays.knl_rel.values[0]);
    if (is_pure_dipole && f->num_multipole_kicks <= 7) {  // one spin step either way
        twin[f->places.integrator] = XST_UNIFORM;
        twin[f->places.num_multipole_kicks] = 1;
    }
}

// The state that `start` reaches through the twin, in the parent's own frame.
GPUFUN
XstState const* xst_replay(XstFields const* f, int64_t* twin, XstGhost* ghost,
                           XstState const* start, XstVector spin, int backwards) {
    ghost->state = *start;
    xst_set_spin(&ghost->state, spin);
    xst_set_backwards(ghost, backwards);
    xst_track_parent(f->type, twin, &ghost->view);
    return &ghost->state;
}

// The state just inside one edge, given the states outside this edge and outside the other.
GPUFUN
XstState xst_inside_edge(XstFields const* f, int64_t* twin, XstGhost* ghost,
                         XstState const* near_end, XstState const* far_end, int is_entry) {
    int const own = is_entry ? f->places.edge_entry_active : f->places.edge_exit_active;
    int const other = is_entry ? f->places.edge_exit_active : f->places.edge_entry_active;
    XstVector const no_spin = {0., 0., 0.};
    int64_t changed[f->size / 8 + 1];

    // Without an integrator, xtrack skips the body.
    memcpy(changed, twin, f->size);
    changed[other] = 0;
    changed[f->places.integrator] = XST_NO_INTEGRATOR;
    changed[f->places.num_multipole_kicks] = 1;
    xst_replay(f, changed, ghost, near_end, no_spin, !is_entry);
    if (fabs(ghost->state.s - near_end->s) < 0.5 * fabs(f->length)) return ghost->state;

    // Should a later version not, the slower way is through the body from the far end.
    memcpy(changed, twin, f->size);
    changed[own] = 0;
    return *xst_replay(f, changed, ghost, far_end, no_spin, is_entry);
}

// The spin that xtrack, tracking from `start`, turns into `spin`.
GPUFUN
XstVector xst_undo_xtrack(XstFields const* f, int64_t* twin, XstGhost* ghost,
                          XstState const* start, XstVector spin, int backwards) {
    XstVector const x = xst_spin_of(
        xst_replay(f, twin, ghost, start, (XstVector){1., 0., 0.}, backwards));
    XstVector const y = xst_spin_of(
        xst_replay(f, twin, ghost, start, (XstVector){0., 1., 0.}, backwards));
    return (XstVector){xst_dot(x, spin), xst_dot(y, spin), xst_dot(xst_cross(x, y), spin)};
}

GPUFUN
int xst_is_misaligned(XstFields const* f) {
    return f->shift_x || f->shift_y || f->shift_s || f->rot_x_rad || f->rot_y_rad || f->rot_s_rad
        || f->rot_s_rad_no_frame;
}

// Takes the ghost from the parent's exit frame to the line's, or back if `inwards`.
GPUFUN
void xst_change_frame(XstFields const* f, XstGhost* ghost, int inwards) {
    // The straight classes have neither an angle nor a curvature, which this function notices.
    track_misalignment_exit_curved(
        &ghost->view, f->shift_x, f->shift_y, f->shift_s, f->rot_y_rad, f->rot_x_rad,
        f->rot_s_rad_no_frame, f->rot_shift_anchor - f->slice_offset,
        xst_thick_length(f, f->length), f->angle * f->weight, f->h, f->rot_s_rad, inwards);
}

#endif
