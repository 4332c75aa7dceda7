// One-turn spin maps at many settings of a line, each from its own sections.
#include <math.h>
#include "dispatch.h"

// `closed_orbit` (points, sections, 4) holds each section's rotation on the closed orbit, and
// `coefficients` (points, sections, terms, 3) the half rotation vector that comes before it. The
// latter are turned into the frame of the turn's start, in place. `totals` (points, 4) gets the
// closed orbit's rotation, and `result` (points, 4, samples) what comes before it.
void xst_sections(int64_t n_points, int64_t n_sections, int64_t n_samples, int64_t n_terms,
                  int64_t variables_stride,
                  int64_t const* parents, int64_t const* factors, double const* closed_orbit,
                  double* coefficients, double const* variables, double* scratch, double* totals,
                  double* result) {
    for (int64_t point = 0; point < n_points; point++) {
        double* const own = coefficients + point * n_sections * n_terms * 3;
        double w = 1., x = 0., y = 0., s = 0.;
        for (int64_t section = 0; section < n_sections; section++) {
            double const k = 2. / (w * w + x * x + y * y + s * s);
            double const xx = 1. - k * (y * y + s * s), yy = 1. - k * (x * x + s * s);
            double const ss = 1. - k * (x * x + y * y);
            double const xy = k * (x * y + w * s), yx = k * (x * y - w * s);
            double const xs = k * (x * s - w * y), sx = k * (x * s + w * y);
            double const ys = k * (y * s + w * x), sy = k * (y * s - w * x);
            double* c = own + section * n_terms * 3;
            for (int64_t term = 0; term < n_terms; term++, c += 3) {
                double const cx = c[0], cy = c[1], cs = c[2];
                c[0] = xx * cx + xy * cy + xs * cs;
                c[1] = yx * cx + yy * cy + ys * cs;
                c[2] = sx * cx + sy * cy + ss * cs;
            }
            double const* const q = closed_orbit + (point * n_sections + section) * 4;
            XST_COMPOSE(q[0], q[1], q[2], q[3], w, x, y, s)
        }
        double const scale = 1. / sqrt(w * w + x * x + y * y + s * s);
        double* const total = totals + 4 * point;
        total[0] = scale * w, total[1] = scale * x, total[2] = scale * y, total[3] = scale * s;
        xst_polynomials(variables + point * variables_stride, n_samples, 0, n_samples, parents,
                        factors, n_terms, own, n_sections, 1, scratch,
                        result + point * 4 * n_samples, 8);
    }
}
