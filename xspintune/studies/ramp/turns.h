// Orbits and spins through many turns. This file is included once for each instruction set, with
// NAMED, TARGET and LANES (doubles in a register) defined. kernel.py describes the arrays.

#define WIDTH (4 * LANES)
#define EACH(r, count) _Pragma("GCC unroll 4") for (int r = 0; r < count; r++)
#define doubles NAMED(doubles)
#define floats NAMED(floats)
#define Doubles NAMED(Doubles)
#define Floats NAMED(Floats)

typedef double doubles __attribute__((vector_size(8 * LANES)));
typedef float floats __attribute__((vector_size(8 * LANES)));
typedef union { doubles v[4]; double d[WIDTH]; } Doubles;
typedef union { floats v[2]; float f[WIDTH]; } Floats;

// Solves end = start + gradient((start + end) / 2), which is symplectic whatever the coefficients.
TARGET static inline void NAMED(kick)(
    Doubles const* start, Doubles* end, int size, int64_t n_iterations, int64_t n_terms,
    int64_t const* parents, int64_t const* factors, double const* gradient, Doubles* monomials) {
    doubles const zero = {0};
    Doubles middle[6];
    for (int k = 0; k < size; k++) end[k] = start[k];
    EACH(r, 4) monomials[0].v[r] = zero + 1.;
    for (int64_t iteration = 0; iteration < n_iterations; iteration++) {
        for (int k = 0; k < size; k++) EACH(r, 4) middle[k].v[r] = .5 * (start[k].v[r] + end[k].v[r]);
        for (int64_t t = 1; t < n_terms; t++)
            EACH(r, 4) monomials[t].v[r] = monomials[parents[t]].v[r] * middle[factors[t]].v[r];
        for (int k = 0; k < size; k += 2) {
            double const* const c = gradient + k * n_terms;
            doubles q[4], p[4];
            EACH(r, 4) q[r] = start[k].v[r], p[r] = start[k + 1].v[r];
            for (int64_t t = 0; t < n_terms; t++) EACH(r, 4) {
                q[r] += c[t] * monomials[t].v[r];
                p[r] += c[n_terms + t] * monomials[t].v[r];
            }
            EACH(r, 4) end[k].v[r] = q[r], end[k + 1].v[r] = p[r];
        }
    }
}

// The product of the sections' quaternions, in single precision. Its rounding is new in each turn.
TARGET static inline void NAMED(spin_map)(
    Doubles const* start, Floats* map, int size, int64_t n_sections, int64_t n_terms,
    int64_t const* parents, int64_t const* factors, float const* c, Floats* monomials) {
    floats const zero = {0};
    Floats inputs[6];
    for (int k = 0; k < size; k++)
        for (int i = 0; i < WIDTH; i++) inputs[k].f[i] = (float) start[k].d[i];
    EACH(r, 2) {
        monomials[0].v[r] = map[0].v[r] = zero + 1.f;
        map[1].v[r] = map[2].v[r] = map[3].v[r] = zero;
    }
    for (int64_t t = 1; t < n_terms; t++)
        EACH(r, 2) monomials[t].v[r] = monomials[parents[t]].v[r] * inputs[factors[t]].v[r];
    for (int64_t section = 0; section < n_sections; section++, c += 4 * n_terms) {
        floats q[4][2];
        EACH(k, 4) EACH(r, 2) q[k][r] = zero;
        for (int64_t t = n_terms - 1; t >= 0; t--)  // the small terms first, for less rounding
            EACH(k, 4) EACH(r, 2) q[k][r] += c[4 * t + k] * monomials[t].v[r];
        EACH(r, 2) XST_COMPOSE(q[0][r], q[1][r], q[2][r], q[3][r],
                               map[0].v[r], map[1].v[r], map[2].v[r], map[3].v[r])
    }
}

// Adds the matrix of the rotation `q`, times each window's weight, to `sums` (windows, 9, stride).
TARGET static inline void NAMED(accumulate)(
    Doubles const* q, int64_t n_windows, double const* weights, double* sums, int64_t stride) {
    Doubles m[9];
    EACH(r, 4) {
        doubles const w = q[0].v[r], x = q[1].v[r], y = q[2].v[r], s = q[3].v[r];
        m[0].v[r] = .5 - y * y - s * s, m[1].v[r] = x * y - w * s, m[2].v[r] = x * s + w * y;
        m[3].v[r] = x * y + w * s, m[4].v[r] = .5 - x * x - s * s, m[5].v[r] = y * s - w * x;
        m[6].v[r] = x * s - w * y, m[7].v[r] = y * s + w * x, m[8].v[r] = .5 - x * x - y * y;
    }
    for (int64_t window = 0; window < n_windows; window++) {
        double const weight = 2. * weights[window];
        for (int k = 0; weight && k < 9; k++) {
            double* restrict const sum = sums + (9 * window + k) * stride;
            for (int i = 0; i < WIDTH; i++) sum[i] += weight * m[k].d[i];
        }
    }
}

TARGET static void NAMED(xst_turns)(XST_TURNS_PARAMETERS) {
    int const size = 2 * n_modes;
    int64_t const n_orbit = GRADIENT + size * n_terms, n_spin = 4 * n_sections * n_terms;
    int64_t const stride = n_particles / WIDTH;
    Doubles* const monomials = (Doubles*) (((uintptr_t) scratch + 63) & ~(uintptr_t) 63);
    double* restrict const orbit = (double*) (monomials + n_terms);
    float* restrict const spin = (float*) (orbit + (n_orbit + 7) / 8 * 8);
    double inverse[6][6], cosines[3], sines[3];

    for (int64_t turn = 0; turn < n_turns; turn++) {
        if (!turn || n_rows > 1) {
            memcpy(orbit, orbit_table, n_orbit * sizeof(double));
            memcpy(spin, spin_table, n_spin * sizeof(float));
            double const x = first_x + step_x * turn;
            double earlier = 1., chebyshev = x;
            for (int64_t row = 1; row < n_rows; row++) {
                double const* const of_orbit = orbit_table + row * n_orbit;
                float const* const of_spin = spin_table + row * n_spin;
                for (int64_t k = 0; k < n_orbit; k++) orbit[k] += chebyshev * of_orbit[k];
                for (int64_t k = 0; k < n_spin; k++) spin[k] += (float) chebyshev * of_spin[k];
                double const next = 2. * x * chebyshev - earlier;
                earlier = chebyshev, chebyshev = next;
            }
            xst_invert(orbit + FRAME, size, inverse);
            for (int k = 0; k < n_modes; k++)
                cosines[k] = cos(orbit[ADVANCES + k]), sines[k] = sin(orbit[ADVANCES + k]);
        }
        for (int64_t block = 0; block < stride; block++) {
#define ROW(row) ((Doubles*) state)[(row) * stride + block]
            Doubles start[6], end[6], q[4];
            for (int k = 0; k < size; k++) {
                EACH(r, 4) start[k].v[r] = (doubles) {0};
                for (int j = 0; j < size; j++) EACH(r, 4)
                    start[k].v[r] += inverse[k][j] * (ROW(COORDINATES + j).v[r] - orbit[7 * j + 6]);
            }
            for (int k = 0; k < 4; k++) q[k] = ROW(ROTATION + k);
            if (records && !block)
                for (int k = 0; k < 10; k++)
                    history[10 * turn + k] = k >= 6 ? q[k - 6].d[0] : k < size ? start[k].d[0] : 0.;
            if (n_windows)
                NAMED(accumulate)(q, n_windows, windows + n_windows * turn, sums + block * WIDTH,
                                  n_particles);

            // The extents stand still once one is past its limit, and so tell which was first.
            EACH(r, 4) {
                __auto_type inside = ROW(EXTENTS).v[r] < limits[0];
                for (int k = 1; k < n_modes; k++) inside &= ROW(EXTENTS + k).v[r] < limits[k];
                for (int k = 0; k < n_modes; k++) {
                    doubles const a = start[2 * k].v[r], b = start[2 * k + 1].v[r];
                    doubles const square = a * a + b * b, most = ROW(EXTENTS + k).v[r];
                    __auto_type const grows = inside & ~(square <= most);
                    ROW(EXTENTS + k).v[r] = (doubles) ((grows & (__typeof__(grows)) square)
                                                       | (~grows & (__typeof__(grows)) most));
                }
            }

            Floats map[4];
            Doubles wide[4];
            NAMED(spin_map)(start, map, size, n_sections, n_terms, parents, factors, spin,
                            (Floats*) monomials);
            for (int k = 0; k < 4; k++)
                for (int i = 0; i < WIDTH; i++) wide[k].d[i] = map[k].f[i];
            EACH(r, 4) {
                doubles w = q[0].v[r], x = q[1].v[r], y = q[2].v[r], s = q[3].v[r];
                doubles const a = errors[3] * ROW(DITHER + 3).v[r];
                doubles const b = errors[3] * ROW(DITHER + 4).v[r];
                doubles const c = errors[3] * ROW(DITHER + 5).v[r];
                XST_COMPOSE(wide[0].v[r], wide[1].v[r], wide[2].v[r], wide[3].v[r], w, x, y, s)
                XST_COMPOSE(1., a, b, c, w, x, y, s)
                doubles const unit = 2. / (1. + w * w + x * x + y * y + s * s);
                ROW(ROTATION).v[r] = unit * w, ROW(ROTATION + 1).v[r] = unit * x;
                ROW(ROTATION + 2).v[r] = unit * y, ROW(ROTATION + 3).v[r] = unit * s;
            }

            NAMED(kick)(start, end, size, n_iterations, n_terms, parents, factors,
                        orbit + GRADIENT, monomials);
            for (int k = 0; k < n_modes; k++) EACH(r, 4) {
                doubles const a = end[2 * k].v[r];
                doubles const b = end[2 * k + 1].v[r] + 2. * errors[k] * ROW(DITHER + k).v[r] * a;
                end[2 * k].v[r] = cosines[k] * a - sines[k] * b;
                end[2 * k + 1].v[r] = sines[k] * a + cosines[k] * b;
            }
            for (int j = 0; j < size; j++) EACH(r, 4) {
                doubles z = (doubles) {0} + orbit[7 * j + 6];
                for (int k = 0; k < size; k++) z += orbit[7 * j + k] * end[k].v[r];
                ROW(COORDINATES + j).v[r] = z + orbit[DAMPING + j] * z - (j == 5) * orbit[GAIN];
            }
#undef ROW
        }
    }
}

// Interpolates the fine `steps` (nodes, fine, 4, probes) with the `weights` (knots, nodes), and
// multiplies them into `joined` (knots, sections, 4, probes), which starts as the identity.
TARGET static void NAMED(xst_join)(XST_JOIN_PARAMETERS) {
    int64_t const n = n_probes;
    for (int64_t fine = 0; fine < n_fine; fine++) {
        for (int64_t knot = 0; knot < n_knots; knot++) {
            memset(step, 0, 4 * n * sizeof(double));
            for (int64_t node = 0; node < n_nodes; node++) {
                double const weight = weights[knot * n_nodes + node];
                double const* const own = steps + (node * n_fine + fine) * 4 * n;
                for (int64_t k = 0; k < 4 * n; k++) step[k] += weight * own[k];
            }
            double* const q = joined + (knot * n_sections + fine * n_sections / n_fine) * 4 * n;
            _Pragma("GCC ivdep")
            for (int64_t i = 0; i < n; i++)
                XST_COMPOSE(step[i], step[n + i], step[2 * n + i], step[3 * n + i],
                            q[i], q[n + i], q[2 * n + i], q[3 * n + i])
        }
    }
}

#undef NAMED
#undef TARGET
#undef LANES
#undef WIDTH
#undef EACH
#undef doubles
#undef floats
#undef Doubles
#undef Floats
