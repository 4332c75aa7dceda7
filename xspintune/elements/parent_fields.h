// The fields of an xtrack element under their own names. Those that its class lacks stay zero.
// parents.py reads the member lists here, and writes the code that fills them in.
#ifndef XSPINTUNE_PARENT_FIELDS_H
#define XSPINTUNE_PARENT_FIELDS_H

#include <string.h>

typedef enum {
    XST_MAGNET, XST_RBEND, XST_MULTIPOLE, XST_THIN_LENS, XST_EDGE, XST_RF,
    XST_UNIFORM_SOLENOID, XST_VARIABLE_SOLENOID, XST_LEGACY_SOLENOID
} XstFamily;

typedef enum { XST_WHOLE, XST_THICK_SLICE, XST_THIN_SLICE, XST_ENTRY_SLICE, XST_EXIT_SLICE } XstPiece;

typedef struct { double const* values; int64_t size; } XstArray;

typedef struct {
    int64_t type, size;  // the element's number in the union, and its size in bytes
    void* data;
    XstFamily family;
    XstPiece piece;
    int main_order_of_class, is_thick_class, is_curved_class;

    double /* numbers */ length, length_straight, h, hxl, angle, weight, slice_offset,
        k, k0, k1, k2, k3, k0s, k1s, k2s, k3s, ks, x0, y0, main_order, main_is_skew, isthick,
        model, integrator, num_multipole_kicks, radiation_flag, delta_taper, side, is_exit,
        rbend_model, rbend_angle_diff, mult_shift_x, mult_shift_y,
        edge_entry_active, edge_entry_model, edge_entry_angle, edge_entry_angle_fdown,
        edge_exit_active, edge_exit_model, edge_exit_angle, edge_exit_angle_fdown,
        edge_entry_hgap, edge_entry_fint, edge_exit_hgap, edge_exit_fint,
        hgap, fint, half_gap, fringe_integral, shift_x, shift_y, shift_s,
        rot_x_rad, rot_y_rad, rot_s_rad, rot_s_rad_no_frame, rot_shift_anchor;
    struct { XstArray /* arrays */ knl, ksl, knl_rel, ksl_rel, kn, ks, ks_profile; } arrays;
    // Where these lie in the element, counted in 8-byte words, to change them in a copy.
    struct {
        int /* places */ radiation_flag, model, integrator, num_multipole_kicks,
            edge_entry_active, edge_exit_active, edge_entry_model, edge_exit_model;
    } places;
} XstFields;

#endif
