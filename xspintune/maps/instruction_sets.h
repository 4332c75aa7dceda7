// Includes the file XST_BODY once for each instruction set, with NAMED, TARGET and LANES (doubles
// in a register) defined. XST_BEST picks one when it is called, so the cached library also runs on
// an older processor that shares the home folder.

// (w, x, y, s) becomes the rotation (a, b, c, d) after it.
#define XST_COMPOSE(a, b, c, d, w, x, y, s) { \
    __typeof__(w) const w0 = w, x0 = x, y0 = y, s0 = s; \
    w = a * w0 - b * x0 - c * y0 - d * s0; \
    x = a * x0 + b * w0 + c * s0 - d * y0; \
    y = a * y0 + c * w0 + d * x0 - b * s0; \
    s = a * s0 + d * w0 + b * y0 - c * x0; }

#define NAMED(name) name##_portable
#define TARGET
#define LANES 2
#include XST_BODY

#if defined(__x86_64__)
#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#include XST_BODY

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define LANES 8
#include XST_BODY

#define XST_BEST(name) \
    (most_lanes >= 8 && __builtin_cpu_supports("avx512f") ? name##_avx512 \
     : most_lanes >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") \
     ? name##_avx2 : name##_portable)
#else
#define XST_BEST(name) name##_portable
#endif
