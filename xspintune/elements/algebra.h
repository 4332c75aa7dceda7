#ifndef XSPINTUNE_ALGEBRA_H
#define XSPINTUNE_ALGEBRA_H

#include "xtrack/headers/track.h"

typedef struct { double x, y, s; } XstVector;
typedef struct { double w; XstVector v; } XstRotation;  // a unit quaternion

typedef struct { XstVector x, y; } XstFrame;  // what a rotation makes of the first two axes

#define XST_NO_SPIN ((XstVector){0., 0., 0.})
#define XST_SAME_FRAME ((XstFrame){{1., 0., 0.}, {0., 1., 0.}})
#define XST_NO_ROTATION ((XstRotation){1., {0., 0., 0.}})

GPUFUN
XstVector xst_scaled(double factor, XstVector a) {
    return (XstVector){factor * a.x, factor * a.y, factor * a.s};
}

// a + factor * b
GPUFUN
XstVector xst_plus(XstVector a, double factor, XstVector b) {
    return (XstVector){a.x + factor * b.x, a.y + factor * b.y, a.s + factor * b.s};
}

GPUFUN
double xst_dot(XstVector a, XstVector b) {
    return a.x * b.x + a.y * b.y + a.s * b.s;
}

GPUFUN
XstVector xst_cross(XstVector a, XstVector b) {
    return (XstVector){a.y * b.s - a.s * b.y, a.s * b.x - a.x * b.s, a.x * b.y - a.y * b.x};
}

GPUFUN
XstVector xst_unit(XstVector a) {
    return xst_scaled(1. / sqrt(xst_dot(a, a)), a);
}

// The rotation by a right-handed rotation vector.
GPUFUN
XstRotation xst_rotation(XstVector vector) {
    double const squared = xst_dot(vector, vector);
    if (squared < 1e-5) {  // most are this small, and the series is then exact to rounding
        return (XstRotation){
            1. - squared * (1. / 8. - squared * (1. / 384.)),
            xst_scaled(0.5 - squared * (1. / 48. - squared * (1. / 3840.)), vector)};
    }
    double const angle = sqrt(squared);
    return (XstRotation){cos(0.5 * angle), xst_scaled(sin(0.5 * angle) / angle, vector)};
}

// The shortest rotation from one unit vector to another.
GPUFUN
XstRotation xst_rotation_between(XstVector from, XstVector to) {
    double const cosine = sqrt(0.5 * (1. + xst_dot(from, to)));
    return (XstRotation){cosine, xst_scaled(0.5 / cosine, xst_cross(from, to))};
}

GPUFUN
XstRotation xst_then(XstRotation first, XstRotation second) {
    XstVector const sum = xst_plus(xst_cross(second.v, first.v), second.w, first.v);
    return (XstRotation){
        first.w * second.w - xst_dot(first.v, second.v), xst_plus(sum, first.w, second.v)};
}

GPUFUN
XstRotation xst_inverse(XstRotation rotation) {
    return (XstRotation){rotation.w, xst_scaled(-1., rotation.v)};
}

GPUFUN
XstVector xst_rotated(XstRotation rotation, XstVector a) {
    XstVector const twice = xst_scaled(2., xst_cross(rotation.v, a));
    return xst_plus(xst_plus(a, rotation.w, twice), 1., xst_cross(rotation.v, twice));
}

// The components of `a` in the frame, which is `a` with the frame's rotation undone.
GPUFUN
XstVector xst_in_frame(XstFrame frame, XstVector a) {
    return (XstVector){
        xst_dot(frame.x, a), xst_dot(frame.y, a), xst_dot(xst_cross(frame.x, frame.y), a)};
}

#endif
