#ifndef XSPINTUNE_CORRECTION_H
#define XSPINTUNE_CORRECTION_H

GPUFUN
XstVector xst_direction_of(XstState const* state) {
    return xst_direction(state->px, state->py, 1. + state->delta);
}

// The ray in a solenoid field of strength `ks`.
GPUFUN
XstRay xst_kinetic_ray(XstState const* state, XstBody const* body, double ks) {
    return (XstRay){
        state->x, state->y,
        state->px + 0.5 * ks * (state->y - body->y0), state->py - 0.5 * ks * (state->x - body->x0)};
}

// Outside a magnet its scalar potential is zero. So the field along the path, summed through the
// fringe, is the potential on the inner side, whatever the shape of the pole face.
GPUFUN
XstRotation xst_edge_rotation(XstEdge const* edge, XstBody const* body, XstSpecies const* species,
                              XstState const* outside, XstState const* inside) {
    double const potential = edge->n_orders == 1 ? body->normal[0] * inside->y
        : xst_potential(body, edge->n_orders, inside->x, inside->y);
    double const field_along = species->chi * potential / species->momentum;
    XstVector const inner = xst_direction_of(inside);
    // The twist is about the path. Lines saved in format 1 have its anomalous part about a level
    // axis in a linear edge, and the fields that were saved with them hold only with that.
    XstVector const levelling = {0., edge->is_level * species->anomaly * field_along * inner.y, 0.};
    if (!edge->moves_orbit) {
        return xst_rotation(xst_plus(levelling, -(1. + species->anomaly) * field_along, inner));
    }
    XstRotation const frame = xst_rotation((XstVector){0., edge->frame_turn, 0.});
    XstVector const outer = xst_rotated(frame, xst_direction_of(outside));
    XstRotation fringe = xst_impulse(species, outer, inner, field_along);
    if (edge->depth != 0.) {
        // A fringe that has a length meets spins that have already begun to precess.
        double const bend = species->chi * body->normal[0] * edge->depth / species->momentum;
        XstVector const lead = {0., species->anomaly * species->gamma * bend, 0.};
        fringe.v = xst_rotated(xst_rotation(lead), fringe.v);
    }
    return xst_then(xst_then(frame, fringe), xst_rotation(levelling));
}

// An exit is an entry run backwards.
GPUFUN
XstRotation xst_exit_rotation(XstEdge edge, XstBody const* body, XstSpecies const* species,
                              XstPassage const* passage) {
    edge.frame_turn = -edge.frame_turn;
    edge.depth = -edge.depth;
    return xst_inverse(
        xst_edge_rotation(&edge, body, species, &passage->exit, &passage->inside_exit));
}

// The rotation on entering the solenoid field `ks` through a hard end.
GPUFUN
XstRotation xst_solenoid_end(XstBody const* body, XstSpecies const* species,
                             XstState const* state, double ks) {
    XstRay const ray = xst_kinetic_ray(state, body, ks);
    return xst_transverse_impulse(
        species, xst_direction_of(state), xst_direction(ray.px, ray.py, species->momentum), 0.);
}

GPUFUN
XstRotation xst_body_rotation(XstModel const* model, XstSpecies const* species,
                              XstPassage const* passage, double accuracy) {
    XstBody const* const body = &model->body;
    XstState const* const start = &passage->inside_entry;
    XstRay ray = xst_kinetic_ray(start, body, body->ks_entry);
    XstRay const end = xst_kinetic_ray(&passage->inside_exit, body, body->ks_exit);
    double const p = species->momentum;
    if (body->length == 0.) {
        // Between the slices of a solenoid, a kick meets the particle in that solenoid's field.
        double const ax = model->is_solenoid ? 0. : start->ax;
        double const ay = model->is_solenoid ? 0. : start->ay;
        return xst_transverse_impulse(
            species, xst_direction(ray.px - ax, ray.py - ay, p),
            xst_direction(end.px - ax, end.py - ay, p), model->bend);
    }
    int const n_steps = xst_count_steps(body, species->anomaly, start->gamma0, accuracy);
    XstRotation const rotation = xst_cross_body(body, species, n_steps, &ray);
    // What xtrack's orbit has beyond ours counts as a last kick, so that spin and orbit agree.
    return xst_then(rotation, xst_impulse(
        species, xst_direction(ray.px, ray.py, p), xst_direction(end.px, end.py, p), 0.));
}

// The energy changes in an electric field along s. A transverse kick is taken to be magnetic.
GPUFUN
XstRotation xst_rf_rotation(XstState const* before, XstState const* after, XstSpecies species) {
    double const from = 1. + before->delta, to = 1. + after->delta, halfway = 0.5 * (from + to);
    double const beta_gamma0 = before->beta0 * before->gamma0;
    species.gamma = sqrt(1. + POW2(halfway * beta_gamma0));
    XstRotation const first = xst_acceleration(
        before->px, before->py, from, halfway, beta_gamma0, species.anomaly);
    XstRotation const kick = xst_transverse_impulse(
        &species, xst_direction(before->px, before->py, halfway),
        xst_direction(after->px, after->py, halfway), 0.);
    XstRotation const second = xst_acceleration(
        after->px, after->py, halfway, to, beta_gamma0, species.anomaly);
    return xst_then(xst_then(first, kick), second);
}

GPUFUN
XstRotation xst_magnet_rotation(XstModel const* model, XstSpecies const* species,
                                XstPassage const* passage, double accuracy) {
    XstBody const* const body = &model->body;
    XstRotation total = XST_NO_ROTATION;
    if (model->entry.is_active) {
        total = xst_edge_rotation(
            &model->entry, body, species, &passage->entry, &passage->inside_entry);
    }
    if (model->enters_solenoid) {
        total = xst_solenoid_end(body, species, &passage->entry, body->ks_entry);
    }
    if (model->has_body) {
        total = xst_then(total, xst_body_rotation(model, species, passage, accuracy));
    }
    if (model->leaves_solenoid) {
        total = xst_then(
            total, xst_inverse(xst_solenoid_end(body, species, &passage->exit, body->ks_exit)));
    }
    if (model->exit.is_active) {
        total = xst_then(total, xst_exit_rotation(model->exit, body, species, passage));
    }
    return total;
}

// The two rotations in the parent's frame, on the orbit of `passage`.
typedef struct {
    int is_known;
    XstPassage passage;
    XstFrame of_xtrack;
    XstRotation right;
} XstRotations;

// Replaces the parent's rotation of one spin by the true one. When backtracking, the parent is yet
// to come, and the spin is prepared so that it leaves the parent with the true rotation undone.
// `last` holds the rotations of the particle before, which serve again if it had the same orbit.
GPUFUN
void xst_correct(LocalParticle* part, XstReplay const* replay, double accuracy,
                 XstRotations* last) {
    XstFields const* const f = replay->fields;
    XstModel const* const model = replay->model;
    XstState const* const exit = &last->passage.exit;
    int const backwards = LocalParticle_check_track_flag(part, XS_FLAG_BACKTRACK);
    XstProbe probe;
    xst_make_probe(&probe, part);
    if (xst_is_misaligned(f)) xst_change_frame(f, &probe, 1);
    XstVector spin = xst_get_spin(&probe.view);
    xst_set_spin(&probe.view, XST_NO_SPIN);

    if (!last->is_known || !xst_are_equal(&probe.state, exit)) {
        last->is_known = 1;
        last->of_xtrack = xst_retrace(&last->passage, replay, &probe, backwards);
        XstSpecies const species = {
            1. + exit->delta, xst_gamma(part), exit->anomalous_magnetic_moment, exit->chi};
        if (f->family == XST_RF) {
            last->right = xst_rf_rotation(&last->passage.entry, exit, species);
        } else if (model->is_solenoid && species.chi != 1.) {
            XstModel own = *model;
            double const share = xst_solenoid_share(part);
            own.body.ks_entry *= share;
            own.body.ks_exit *= share;
            last->right = xst_magnet_rotation(&own, &species, &last->passage, accuracy);
        } else {
            last->right = xst_magnet_rotation(model, &species, &last->passage, accuracy);
        }
    }
    spin = backwards ? xst_in_frame(last->of_xtrack, xst_rotated(xst_inverse(last->right), spin))
        : xst_rotated(last->right, xst_in_frame(last->of_xtrack, spin));

    if (xst_is_misaligned(f)) {
        probe.state = *exit;
        xst_set_spin(&probe.view, spin);
        xst_change_frame(f, &probe, 0);
        spin = xst_get_spin(&probe.view);
    }
    xst_set_spin(part, spin);

    // Some solenoids leave their vector potential behind, where it would mislead the next element.
    if (model->leaves_solenoid && !backwards) {
        LocalParticle_set_ax(part, 0.);
        LocalParticle_set_ay(part, 0.);
    }
}

GPUFUN
void xst_correct_all(SpinCorrectionData el, LocalParticle* part0) {
    XstFields fields = {.weight = 1.};
    if (!xst_read_parent(el, &fields) || xst_is_switched_off(&fields)) return;
    XstModel model;
    xst_build_model(&model, &fields, SpinCorrectionData_get_is_exit_edge(el));
    if (SpinCorrectionData_get_format_1_edges(el)) model.entry.depth = model.exit.depth = 0.;
    else model.entry.is_level = model.exit.is_level = 0;
    if (SpinCorrectionData_get_field_before(el)) model.enters_solenoid = 0;
    if (SpinCorrectionData_get_field_after(el)) model.leaves_solenoid = 0;
    int64_t copy[fields.size / 8 + 1];
    XstReplay const replay = xst_make_replay(&fields, &model, copy);
    XstRotations last;
    last.is_known = 0;

    double const accuracy = SpinCorrectionData_get_accuracy(el);
    START_PER_PARTICLE_BLOCK(part0, part);
        if (xst_has_spin(part)) xst_correct(part, &replay, accuracy, &last);
    END_PER_PARTICLE_BLOCK;
}

#endif
