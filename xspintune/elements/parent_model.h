// What the Thomas-BMT equation needs to know of an xtrack element: a body between two edges.
#ifndef XSPINTUNE_PARENT_MODEL_H
#define XSPINTUNE_PARENT_MODEL_H

// xtrack's numbers for its models.
enum { XST_EDGE_SUPPRESSED = -1, XST_EDGE_LINEAR = 0, XST_EDGE_FULL = 1, XST_EDGE_DIPOLE_ONLY = 2 };
enum { XST_STRAIGHT_BODY = 2 };

typedef struct {
    int is_active;
    int is_level;       // see xst_edge_rotation
    int moves_orbit;    // false for a linear edge at right angles to the beam
    int n_orders;       // of the multipoles whose fringe field it stands for
    double frame_turn;  // about y, outside a straight rectangular bend
    double depth;       // 2 hgap fint: the mean length of full field that lies before the fringe
} XstEdge;

typedef struct {
    XstEdge entry, exit;
    int has_body, is_solenoid, enters_solenoid, leaves_solenoid;
    XstBody body;
    double bend;  // of the frame in the body, which may be thin
} XstModel;

GPUFUN
void xst_add_multipoles(XstBody* body, XstArray normal, XstArray skew, double factor) {
    for (int n = 0; n < XST_MAX_ORDERS && n < normal.size && n < skew.size; n++) {
        if (n > 1) factor /= n;
        if (normal.values[n] == 0. && skew.values[n] == 0.) continue;
        body->normal[n] += factor * normal.values[n];
        body->skew[n] += factor * skew.values[n];
        if (body->n_orders <= n) body->n_orders = n + 1;
    }
}

// The strength per metre that `knl_rel` and `ksl_rel` are relative to.
GPUFUN
double xst_main_strength(XstFields const* f, double const* normal, double const* skew) {
    if (f->family != XST_MULTIPOLE) return (f->main_is_skew ? skew : normal)[f->main_order_of_class];
    XstArray const main = f->main_is_skew ? f->arrays.ksl : f->arrays.knl;
    return f->main_order < main.size ? main.values[(int) f->main_order] / f->length : 0.;
}

GPUFUN
double xst_taper(XstFields const* f) {
    // xtrack tapers a dipole edge only in its linear model, and then also without radiation.
    int const is_tapered = f->family == XST_EDGE ? f->model == XST_EDGE_LINEAR : f->radiation_flag;
    return 1. + (is_tapered ? f->delta_taper : 0.);
}

GPUFUN
void xst_set_multipoles(XstBody* body, XstFields const* f, double length) {
    double const normal[4] = {f->k0 + f->k, f->k1, f->k2, f->k3};
    double const skew[4] = {f->k0s, f->k1s, f->k2s, f->k3s};
    double const taper = xst_taper(f);
    xst_add_multipoles(body, (XstArray){normal, 4}, (XstArray){skew, 4}, taper);
    xst_add_multipoles(body, f->arrays.kn, f->arrays.ks, 1.);
    if (length == 0. || (f->family == XST_LEGACY_SOLENOID && f->num_multipole_kicks == 0)) return;
    xst_add_multipoles(body, f->arrays.knl, f->arrays.ksl, taper / length);
    double const main = xst_main_strength(f, normal, skew) * f->length / length;
    xst_add_multipoles(body, f->arrays.knl_rel, f->arrays.ksl_rel, taper * main);
}

// Moves the centre of the multipoles to (dx, dy), by repeated synthetic division.
GPUFUN
void xst_shift_multipoles(XstBody* body, double dx, double dy) {
    for (int done = 0; done < body->n_orders - 1; done++) {
        for (int n = body->n_orders - 2; n >= done; n--) {
            body->normal[n] -= dx * body->normal[n + 1] - dy * body->skew[n + 1];
            body->skew[n] -= dx * body->skew[n + 1] + dy * body->normal[n + 1];
        }
    }
}

GPUFUN
XstEdge xst_edge(XstBody const* body, int is_active, int model, int is_square, double frame_turn) {
    int const n_orders = model == XST_EDGE_FULL ? body->n_orders : model != XST_EDGE_SUPPRESSED;
    int const is_idle = model == XST_EDGE_SUPPRESSED || (model == XST_EDGE_LINEAR && is_square);
    return (XstEdge){
        is_active, model == XST_EDGE_LINEAR, is_active && (!is_idle || frame_turn != 0.), n_orders,
        frame_turn, 0.};
}

GPUFUN
void xst_set_edges(XstModel* model, XstFields const* f, int is_straight_rbend) {
    int const is_bend = f->is_curved_class;  // the other magnets know only the full model
    int const is_sector = f->family != XST_RBEND;
    double const turn = is_straight_rbend ? 0.5 * f->h * f->length : 0.;
    double const skewness = is_straight_rbend ? 0.5 * f->rbend_angle_diff : 0.;
    model->entry = xst_edge(
        &model->body,
        f->edge_entry_active && (f->piece == XST_WHOLE || f->piece == XST_ENTRY_SLICE),
        is_bend ? f->edge_entry_model : XST_EDGE_FULL,
        is_sector && !f->edge_entry_angle && !f->edge_entry_angle_fdown && !f->edge_entry_hgap,
        turn - skewness);
    model->exit = xst_edge(
        &model->body,
        f->edge_exit_active && (f->piece == XST_WHOLE || f->piece == XST_EXIT_SLICE),
        is_bend ? f->edge_exit_model : XST_EDGE_FULL,
        is_sector && !f->edge_exit_angle && !f->edge_exit_angle_fdown && !f->edge_exit_hgap,
        turn + skewness);
    model->entry.depth = 2. * f->edge_entry_hgap * f->edge_entry_fint;
    model->exit.depth = 2. * f->edge_exit_hgap * f->edge_exit_fint;
}

// A solenoid kicks the orbit at its ends whatever its edge flags say, so the spin turns there too.
GPUFUN
void xst_set_solenoid(XstModel* model, XstFields const* f) {
    XstBody* const body = &model->body;
    int const is_variable = f->family == XST_VARIABLE_SOLENOID;
    body->ks_entry = is_variable ? f->arrays.ks_profile.values[0] : f->ks;
    body->ks_exit = is_variable ? f->arrays.ks_profile.values[1] : f->ks;
    body->x0 = f->x0;
    body->y0 = f->y0;
    xst_shift_multipoles(body, f->mult_shift_x, f->mult_shift_y);
    model->is_solenoid = 1;
    model->enters_solenoid = f->piece == XST_WHOLE || f->piece == XST_ENTRY_SLICE;
    model->leaves_solenoid = f->piece == XST_WHOLE || f->piece == XST_EXIT_SLICE;
}

GPUFUN
int xst_is_zero(XstArray array) {
    for (int64_t n = 0; n < array.size; n++) if (array.values[n]) return 0;
    return 1;
}

// Whether a magnet has no field but k0.
GPUFUN
int xst_is_pure_dipole(XstFields const* f) {
    return !(f->k1 || f->k2 || f->k3 || f->k0s || f->k1s || f->k2s || f->k3s)
        && xst_is_zero(f->arrays.knl) && xst_is_zero(f->arrays.ksl)
        && (!f->k0 || (xst_is_zero(f->arrays.knl_rel) && xst_is_zero(f->arrays.ksl_rel)));
}

// Whether this is a magnet without field or curvature, as most correctors are.
GPUFUN
int xst_is_switched_off(XstFields const* f) {
    return (f->family == XST_MAGNET || f->family == XST_MULTIPOLE)
        && !(f->h || f->hxl || f->k0) && xst_is_pure_dipole(f);
}

// The length over which xtrack spreads the element, which is zero for a kick.
GPUFUN
double xst_thick_length(XstFields const* f, double length) {
    int const is_thick = f->is_thick_class || (f->piece == XST_WHOLE && f->isthick > 0);
    return is_thick ? length * f->weight : 0.;
}

GPUFUN
void xst_build_model(XstModel* model, XstFields const* f, int is_exit_edge) {
    int const is_straight_rbend = f->family == XST_RBEND && f->rbend_model == XST_STRAIGHT_BODY;
    double const length = is_straight_rbend ? f->length_straight : f->length;
    memset(model, 0, sizeof *model);
    model->has_body = f->family != XST_EDGE && f->piece != XST_ENTRY_SLICE
        && f->piece != XST_EXIT_SLICE;
    model->bend = is_straight_rbend ? 0. : (f->h * length + f->hxl) * f->weight;
    model->body.length = xst_thick_length(f, length);
    if (model->body.length != 0.) model->body.curvature = model->bend / model->body.length;
    if (f->family == XST_RF || f->family == XST_THIN_LENS) return;

    xst_set_multipoles(&model->body, f, length);
    if (f->family == XST_EDGE) {
        int const kind = f->places.model ? f->model : XST_EDGE_FULL;
        XstEdge* const edge = is_exit_edge || f->side || f->is_exit ? &model->exit : &model->entry;
        *edge = xst_edge(&model->body, 1, kind, 0, 0.);
        edge->depth = 2. * (f->hgap * f->fint + f->half_gap * f->fringe_integral);
    } else if (f->family >= XST_UNIFORM_SOLENOID) {
        xst_set_solenoid(model, f);
    } else {
        xst_set_edges(model, f, is_straight_rbend);
    }
}

#endif
