// Holds kernel.h for several instruction sets, and picks one when it is called.

#define XST_REGISTERS 4
#define XST_EACH(r) _Pragma("GCC unroll 4") for (int r = 0; r < XST_REGISTERS; r++)
#define XST_PARAMETERS \
    double const* variables, int64_t n_samples, int64_t first, int64_t last, \
    int64_t const* parents, int64_t const* factors, int64_t n_terms, \
    double const* coefficients, int64_t n_triples, int64_t compose, double* scratch, double* result
#define XST_ARGUMENTS \
    variables, n_samples, first, last, parents, factors, n_terms, \
    coefficients, n_triples, compose, scratch, result

#define XST_BODY "kernel.h"
#include "instruction_sets.h"

void xst_polynomials(XST_PARAMETERS, int64_t most_lanes) { XST_BEST(xst_polynomials)(XST_ARGUMENTS); }
