// Polynomials of six variables, for many samples at once. This file is included once for each
// instruction set, with NAMED, TARGET and LANES (doubles in a register) defined.
//
// Monomial t > 0 is monomial parents[t] times variable factors[t]. The coefficients have the
// shape (n_triples, n_terms, 3). With `compose`, each triple is half a rotation vector, and the
// result is their product as a quaternion, the first applied first. Otherwise the result is the
// triples themselves. Arrays are (components, n_samples), of which [first, last) is done here.

TARGET static void NAMED(xst_polynomials)(XST_PARAMETERS) {
    typedef double lanes __attribute__((vector_size(8 * LANES)));
    enum { WIDTH = XST_REGISTERS * LANES };
    typedef union { lanes v[XST_REGISTERS]; double d[WIDTH]; } block;
    block* const monomials = (block*) (((uintptr_t) scratch + 63) & ~(uintptr_t) 63);
    lanes const zero = {0};

    for (int64_t start = first; start < last; start += WIDTH) {
        int64_t const count = last - start < WIDTH ? last - start : WIDTH;
        block inputs[6], q[4];
        for (int k = 0; k < 6; k++)
            for (int i = 0; i < WIDTH; i++)
                inputs[k].d[i] = i < count ? variables[k * n_samples + start + i] : 0.;
        XST_EACH(r) {
            monomials[0].v[r] = q[0].v[r] = zero + 1.;
            q[1].v[r] = q[2].v[r] = q[3].v[r] = zero;
        }
        for (int64_t t = 1; t < n_terms; t++) {
            XST_EACH(r) monomials[t].v[r] = monomials[parents[t]].v[r] * inputs[factors[t]].v[r];
        }

        for (int64_t triple = 0; triple < n_triples; triple++) {
            double const* c = coefficients + 3 * n_terms * triple;
            lanes x[XST_REGISTERS], y[XST_REGISTERS], s[XST_REGISTERS];
            XST_EACH(r) x[r] = y[r] = s[r] = zero;
            for (int64_t t = 0; t < n_terms; t++, c += 3) {
                XST_EACH(r) {
                    lanes const monomial = monomials[t].v[r];
                    x[r] += c[0] * monomial;
                    y[r] += c[1] * monomial;
                    s[r] += c[2] * monomial;
                }
            }
            if (!compose) {
                block values[3];
                XST_EACH(r) { values[0].v[r] = x[r]; values[1].v[r] = y[r]; values[2].v[r] = s[r]; }
                for (int k = 0; k < 3; k++)
                    for (int i = 0; i < count; i++)
                        result[(3 * triple + k) * n_samples + start + i] = values[k].d[i];
                continue;
            }
            XST_EACH(r) {
                // Series for cos(h) and sin(h)/h: good to 1e-14 for rotations up to 2 rad.
                lanes const h2 = x[r] * x[r] + y[r] * y[r] + s[r] * s[r];
                lanes a = zero + 1., sinc = a;
                _Pragma("GCC unroll 8")
                for (int k = 16; k > 0; k -= 2) {
                    a = 1. - h2 * (1. / (k * (k - 1))) * a;
                    sinc = 1. - h2 * (1. / (k * (k + 1))) * sinc;
                }
                lanes const bx = sinc * x[r], by = sinc * y[r], bs = sinc * s[r];
                XST_COMPOSE(a, bx, by, bs, q[0].v[r], q[1].v[r], q[2].v[r], q[3].v[r])
            }
        }
        if (compose)
            for (int k = 0; k < 4; k++)
                for (int i = 0; i < count; i++) result[k * n_samples + start + i] = q[k].d[i];
    }
}

#undef NAMED
#undef TARGET
#undef LANES
