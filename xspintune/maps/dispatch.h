// Holds kernel.h for several instruction sets, and picks one when it is called. So the cached
// library also runs on an older processor that shares the home folder.

#define XST_REGISTERS 4
#define XST_EACH(r) _Pragma("GCC unroll 4") for (int r = 0; r < XST_REGISTERS; r++)
#define XST_PARAMETERS \
    double const* variables, int64_t n_samples, int64_t first, int64_t last, \
    int64_t const* parents, int64_t const* factors, int64_t n_terms, \
    double const* coefficients, int64_t n_triples, int64_t compose, double* scratch, double* result
#define XST_ARGUMENTS \
    variables, n_samples, first, last, parents, factors, n_terms, \
    coefficients, n_triples, compose, scratch, result

#define NAME xst_portable
#define TARGET
#define LANES 2
#include "kernel.h"

#if defined(__x86_64__)
#define NAME xst_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#include "kernel.h"

#define NAME xst_avx512
#define TARGET __attribute__((target("avx512f")))
#define LANES 8
#include "kernel.h"
#endif

void xst_polynomials(XST_PARAMETERS, int64_t most_lanes) {
#if defined(__x86_64__)
    if (most_lanes >= 8 && __builtin_cpu_supports("avx512f")) {
        xst_avx512(XST_ARGUMENTS);
        return;
    }
    if (most_lanes >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        xst_avx2(XST_ARGUMENTS);
        return;
    }
#endif
    xst_portable(XST_ARGUMENTS);
}
