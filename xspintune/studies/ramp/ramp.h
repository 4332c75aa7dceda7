// Holds turns.h for several instruction sets, and picks one when it is called.
#include <math.h>
#include <stdlib.h>
#include <string.h>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

// The rows of a state (rows, particles), and the columns of the orbit's table; see kernel.py.
enum { COORDINATES = 0, ROTATION = 6, EXTENTS = 10, DITHER = 13 };
enum { FRAME = 0, ADVANCES = 42, DAMPING = 45, GAIN = 51, GRADIENT = 52 };

#define XST_TURNS_PARAMETERS \
    int64_t n_particles, int64_t n_turns, int64_t n_modes, int64_t n_terms, int64_t n_sections, \
    int64_t n_iterations, int64_t n_rows, int64_t n_windows, int64_t records, double first_x, \
    double step_x, int64_t const* parents, int64_t const* factors, double const* orbit_table, \
    float const* spin_table, double const* errors, double const* limits, double const* windows, \
    double* state, double* sums, double* history, double* scratch
#define XST_TURNS_ARGUMENTS \
    n_particles, n_turns, n_modes, n_terms, n_sections, n_iterations, n_rows, n_windows, records, \
    first_x, step_x, parents, factors, orbit_table, spin_table, errors, limits, windows, state, \
    sums, history, scratch
#define XST_JOIN_PARAMETERS \
    int64_t n_nodes, int64_t n_fine, int64_t n_probes, int64_t n_knots, int64_t n_sections, \
    double const* weights, double const* steps, double* restrict step, double* restrict joined
#define XST_JOIN_ARGUMENTS \
    n_nodes, n_fine, n_probes, n_knots, n_sections, weights, steps, step, joined

// The inverse of the first `size` rows and columns of a frame (6, 7). An interpolated inverse would
// not be exact, and the amplitudes would drift.
static inline void xst_invert(double const* frame, int size, double inverse[6][6]) {
    double left[6][6];
    for (int i = 0; i < size; i++)
        for (int j = 0; j < size; j++) left[i][j] = frame[7 * i + j], inverse[i][j] = i == j;
    for (int k = 0; k < size; k++) {
        int pivot = k;
        for (int i = k + 1; i < size; i++)
            if (fabs(left[i][k]) > fabs(left[pivot][k])) pivot = i;
        double const scale = 1. / left[pivot][k];
        for (int j = 0; j < size; j++) {
            double const a = left[pivot][j] * scale, b = inverse[pivot][j] * scale;
            left[pivot][j] = left[k][j], inverse[pivot][j] = inverse[k][j];
            left[k][j] = a, inverse[k][j] = b;
        }
        for (int i = 0; i < size; i++) {
            double const share = i == k ? 0. : left[i][k];
            for (int j = 0; j < size; j++)
                left[i][j] -= share * left[k][j], inverse[i][j] -= share * inverse[k][j];
        }
    }
}

#define XST_BODY "turns.h"
#include "instruction_sets.h"

void xst_turns(XST_TURNS_PARAMETERS, int64_t most_lanes) {
#if defined(__x86_64__)
    // High powers of small amplitudes underflow, which is slow unless they become zero.
    unsigned int const before = _mm_getcsr();
    _mm_setcsr(before | 0x8040);
#endif
    XST_BEST(xst_turns)(XST_TURNS_ARGUMENTS);
#if defined(__x86_64__)
    _mm_setcsr(before);
#endif
}

void xst_join(XST_JOIN_PARAMETERS, int64_t most_lanes) { XST_BEST(xst_join)(XST_JOIN_ARGUMENTS); }
