// Tracking a probe through the parent, to learn where a particle was and how xtrack turned it.
#ifndef XSPINTUNE_REPLAY_H
#define XSPINTUNE_REPLAY_H

#include "xtrack/beam_elements/elements_src/track_magnet.h"
#include "xtrack/beam_elements/elements_src/track_misalignments.h"

// xtrack's numbers for its models and integrators.
enum { XST_DEFAULT = 0, XST_BEND_KICK_BEND = 2, XST_ROT_KICK_ROT = 3 };
enum { XST_YOSHIDA_6 = 2, XST_NO_INTEGRATOR = 99 };
enum { XST_EXACT_ARC = 4, XST_KICKED_ARC = 7 };  // the drifts of those two models
enum { XST_SOLENOID_DRIFT = 6 };
// Not zero, which keeps the tapering, and not the number of any model of radiation.
#define XST_TAPER_WITHOUT_RADIATION 99
// Up to this angle, the exact arc stands in for xtrack's default, at a fraction of its cost. Their
// relative path lengths differ by 3e-3 angle^4. Saved fields depend on this choice.
#define XST_WEAK_BEND 0.02
// xtrack's exact arc divides by the field and the curvature, so neither may be below this, in 1/m.
#define XST_LEAST_CURVATURE 1e-6

enum { XST_ENTRY = 1, XST_BODY = 2, XST_EXIT = 4, XST_ALL_PARTS = 7 };

// A particle's passage through the parent. Without edges, the inner states are the outer ones.
typedef struct { XstState entry, inside_entry, inside_exit, exit; } XstPassage;

// A copy of the parent as probes should see it: not radiating, and quick to track.
typedef struct {
    XstFields const* fields;
    XstModel const* model;
    int64_t* data;
    int has_parts;    // a body and an edge, which can be tracked one by one
    int arc;          // the kind, in a bend with one of the usual models; otherwise 0
    int64_t n_steps;  // of xtrack's, if we can retrace them in that bend; otherwise 0
} XstReplay;

GPUFUN
int xst_kind_of_arc(XstFields const* f, XstModel const* model) {
    if (!f->is_curved_class || model->body.length == 0.) return 0;
    if (fmin(fabs(model->body.curvature), fabs(f->k0)) < XST_LEAST_CURVATURE) return 0;
    if (f->integrator != XST_DEFAULT && f->integrator != XST_YOSHIDA_6) return 0;
    if (f->model == XST_BEND_KICK_BEND) return XST_EXACT_ARC;
    if (f->model != XST_DEFAULT && f->model != XST_ROT_KICK_ROT) return 0;
    int const is_weak = fmax(fabs(model->bend), fabs(f->k0 * f->length)) < XST_WEAK_BEND;
    return is_weak && f->piece == XST_WHOLE ? XST_EXACT_ARC : XST_KICKED_ARC;
}

// xtrack's rule for a bend, with its value of pi. A step has seven kicks, and turns the spin once.
GPUFUN
int64_t xst_count_xtrack_steps(XstFields const* f, double length) {
    int64_t const kicks = f->num_multipole_kicks ? ceil(f->num_multipole_kicks * f->weight)
        : fmax(1., length / (2 * 3.14159 / fabs(f->h)) / 0.5e-3);
    return (kicks + 6) / 7;
}

// `data` is room for the copy.
GPUFUN
XstReplay xst_make_replay(XstFields const* f, XstModel const* model, int64_t* data) {
    memcpy(data, f->data, f->size);
    if (f->radiation_flag) data[f->places.radiation_flag] = XST_TAPER_WITHOUT_RADIATION;
    int const arc = xst_kind_of_arc(f, model);
    int const is_pure_dipole = f->is_curved_class && xst_is_pure_dipole(f);
    if (f->piece != XST_WHOLE) {  // a slice starts with the distance to its own parent
        data[0] += (intptr_t) f->data - (intptr_t) data;
    } else if (f->is_curved_class) {  // models that cost less
        if (arc == XST_EXACT_ARC) data[f->places.model] = XST_BEND_KICK_BEND;
        if (is_pure_dipole && f->edge_entry_model == XST_EDGE_FULL) {
            data[f->places.edge_entry_model] = XST_EDGE_DIPOLE_ONLY;
        }
        if (is_pure_dipole && f->edge_exit_model == XST_EDGE_FULL) {
            data[f->places.edge_exit_model] = XST_EDGE_DIPOLE_ONLY;
        }
    }
    int const has_parts = model->has_body && (model->entry.is_active || model->exit.is_active);
    double const length = model->body.length;
    int const has_all_orders = fmax(f->arrays.knl.size, f->arrays.knl_rel.size) <= XST_MAX_ORDERS;
    int64_t const n_steps =
        arc && has_all_orders && length > 0. ? xst_count_xtrack_steps(f, length) : 0;
    return (XstReplay){f, model, data, has_parts, arc, n_steps};
}

// Tracks the probe through these `parts` of the parent, in the parent's own frame.
GPUFUN
void xst_replay(XstReplay const* replay, int parts, XstProbe* probe, int backwards) {
    XstFields const* const f = replay->fields;
    int64_t* const data = replay->data;
    if (replay->has_parts) {
        data[f->places.edge_entry_active] = f->edge_entry_active && (parts & XST_ENTRY);
        data[f->places.edge_exit_active] = f->edge_exit_active && (parts & XST_EXIT);
        // Without an integrator, xtrack skips the body.
        data[f->places.integrator] = parts & XST_BODY ? f->integrator : XST_NO_INTEGRATOR;
        data[f->places.num_multipole_kicks] = parts & XST_BODY ? f->num_multipole_kicks : 1;
    }
    xst_set_backwards(probe, backwards);
    xst_track_parent(f->type, data, &probe->view);
}

// xtrack's spin rotation in these `parts` of the parent, for a particle that sets out as `start`.
GPUFUN
XstFrame xst_replay_spins(XstReplay const* replay, int parts, XstProbe* probe,
                          XstState const* start, int backwards) {
    XstVector spins[2] = {XST_SAME_FRAME.x, XST_SAME_FRAME.y};
    for (int i = 0; i < 2; i++) {
        probe->state = *start;
        xst_set_spin(&probe->view, spins[i]);
        xst_replay(replay, parts, probe, backwards);
        spins[i] = xst_get_spin(&probe->view);
    }
    return (XstFrame){spins[0], spins[1]};
}

// One of xtrack's steps through a bend: arcs in the field k0, and the rest of the field as the
// kicks of Yoshida's symmetric integrator of sixth order.
GPUFUN
void xst_bend_step(XstReplay const* replay, XstProbe* probe, double ds) {
    double const arcs[4] = {
        0.39225680523877998, 0.51004341191845848, -0.47105338540975655, 0.068753168252518093};
    double const kicks[4] = {
        0.78451361047755996, 0.23557321335935699, -1.1776799841788701, 1.3151863206839063};
    XstBody const* const body = &replay->model->body;
    XstState* const state = &probe->state;
    double const k0 = replay->fields->k0 * xst_taper(replay->fields), h = replay->fields->h;
    int const is_exact = replay->arc == XST_EXACT_ARC;
    int const has_kicks = !is_exact || body->n_orders > 1 || body->normal[0] != k0 || body->skew[0];
    for (int i = 0; i < 8; i++) {
        double const length = has_kicks ? ds * arcs[i < 4 ? i : 7 - i] : ds;
        track_magnet_drift_single_particle(
            &probe->view, length, k0, 0., 0., h, 0., 0., replay->arc);
        if (i == 7 || !has_kicks) return;
        XstVector const field = xst_field(body, 1., state->x, state->y, 0.);
        double const weight = state->chi * ds * kicks[i < 4 ? i : 6 - i];
        state->px -= weight * (field.y - k0 - is_exact * k0 * h * state->x);
        state->py += weight * field.x;
    }
}

// Takes the probe back through the body of a bend, and returns xtrack's spin rotation there.
// Most of a ring's time goes into such bodies, and this needs one pass where replays need three.
GPUFUN
XstFrame xst_retrace_bend(XstReplay const* replay, XstProbe* probe) {
    XstBody const* const body = &replay->model->body;
    XstState* const state = &probe->state;
    double const ds = body->length / replay->n_steps;
    double const rigidity = state->p0c / C_LIGHT / LocalParticle_get_q0(&probe->view);
    XstVector undone[2] = {XST_SAME_FRAME.x, XST_SAME_FRAME.y};
    xst_set_backwards(probe, 0);
    for (int64_t step = 0; step < replay->n_steps; step++) {
        XstRay const end = {state->x, state->y, state->px, state->py};
        state->zeta = 0.;
        xst_bend_step(replay, probe, -ds);
        XstRay const start = {state->x, state->y, state->px, state->py};
        // xtrack takes the field halfway between the ends of a step, and the direction at its end.
        XstVector const tesla = xst_scaled(
            rigidity, xst_multipole_field(body, 0.5 * (start.x + end.x), 0.5 * (start.y + end.y)));
        double const path = state->rvv * (ds + state->zeta);
        state->px = end.px, state->py = end.py;
        for (int i = 0; i < 2; i++) {
            xst_set_spin(&probe->view, undone[i]);
            magnet_spin(&probe->view, tesla.x, tesla.y, 0., replay->fields->h, -ds, -path);
            undone[i] = xst_get_spin(&probe->view);
        }
        state->px = start.px, state->py = start.py;
    }
    xst_set_spin(&probe->view, XST_NO_SPIN);
    XstFrame const inverse = {undone[0], undone[1]};
    return (XstFrame){
        xst_in_frame(inverse, XST_SAME_FRAME.x), xst_in_frame(inverse, XST_SAME_FRAME.y)};
}

// Fills in the passage from its exit, where the probe stands without a spin. Returns xtrack's spin
// rotation on the way there or, if `backwards`, on the way back.
GPUFUN
XstFrame xst_retrace(XstPassage* passage, XstReplay const* replay, XstProbe* probe, int backwards) {
    XstModel const* const model = replay->model;
    XstFamily const family = replay->fields->family;
    XstFrame of_bend = XST_SAME_FRAME;
    passage->exit = probe->state;
    if (model->exit.moves_orbit) xst_replay(replay, XST_EXIT, probe, 1);
    passage->inside_exit = probe->state;
    if (replay->n_steps) of_bend = xst_retrace_bend(replay, probe);
    else if (model->has_body) xst_replay(replay, XST_BODY, probe, 1);
    // This class infers its field from the vector potential that the particle brings along.
    if (family == XST_LEGACY_SOLENOID) probe->state.ax = probe->state.ay = 0.;
    passage->inside_entry = probe->state;
    if (model->entry.moves_orbit) xst_replay(replay, XST_ENTRY, probe, 1);
    passage->entry = probe->state;

    if (backwards) return xst_replay_spins(replay, XST_ALL_PARTS, probe, &passage->exit, 1);
    // In a magnet's own edges, xtrack turns spins only with the frame of a straight bend.
    if (family == XST_EDGE || model->entry.frame_turn || model->exit.frame_turn) {
        return xst_replay_spins(replay, XST_ALL_PARTS, probe, &passage->entry, 0);
    }
    if (replay->n_steps || !model->has_body) return of_bend;
    return xst_replay_spins(replay, XST_BODY, probe, &passage->inside_entry, 0);
}

// The share of a solenoid's ks that acts on this particle: chi from xtrack 0.120 on, and 1 before.
// It shows in the vector potential that a solenoid leaves.
GPUFUN
double xst_solenoid_share(LocalParticle* part) {
    XstProbe probe;
    xst_make_probe(&probe, part);
    probe.state.x = 1e-3;
    probe.state.y = probe.state.px = probe.state.py = 0.;
    track_magnet_drift_single_particle(
        &probe.view, 1e-3, 0., 0., 2., 0., 0., 0., XST_SOLENOID_DRIFT);
    return probe.state.ay / probe.state.x;
}

GPUFUN
int xst_is_misaligned(XstFields const* f) {
    return f->shift_x || f->shift_y || f->shift_s || f->rot_x_rad || f->rot_y_rad || f->rot_s_rad
        || f->rot_s_rad_no_frame;
}

// Takes the probe from the parent's exit frame to the line's, or back if `inwards`.
GPUFUN
void xst_change_frame(XstFields const* f, XstProbe* probe, int inwards) {
    // The straight classes have neither an angle nor a curvature, which this function notices.
    track_misalignment_exit_curved(
        &probe->view, f->shift_x, f->shift_y, f->shift_s, f->rot_y_rad, f->rot_x_rad,
        f->rot_s_rad_no_frame, f->rot_shift_anchor - f->slice_offset,
        xst_thick_length(f, f->length), f->angle * f->weight, f->h, f->rot_s_rad, inwards);
}

#endif
