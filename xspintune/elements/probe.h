// A private copy of one particle, which xtrack's elements track like any other.
#ifndef XSPINTUNE_PROBE_H
#define XSPINTUNE_PROBE_H

#define XST_DECLARE_NUMBER(NAME) double NAME;
#define XST_DECLARE(TYPE, NAME) TYPE NAME;
typedef struct {
    XT_LP_SCALAR_NUM_FIELDS(XST_DECLARE_NUMBER)
    XT_LP_INT_FIELDS(XST_DECLARE)
    XT_LP_UINT32_FIELDS(XST_DECLARE)
} XstState;

// Whatever tracks `view` changes `state`.
typedef struct { XstState state; LocalParticle view; } XstProbe;

#define XST_COPY_NUMBER(NAME) probe->state.NAME = part->NAME[part->ipart]; \
    probe->view.NAME = &probe->state.NAME;
#define XST_COPY(TYPE, NAME) XST_COPY_NUMBER(NAME)

GPUFUN
void xst_make_probe(XstProbe* probe, LocalParticle const* part) {
    probe->view = *part;
    XT_LP_SCALAR_NUM_FIELDS(XST_COPY_NUMBER)
    XT_LP_INT_FIELDS(XST_COPY)
    XT_LP_UINT32_FIELDS(XST_COPY)
    probe->view.ipart = 0;
    probe->view.endpart = probe->view._capacity = probe->view._num_active_particles = 1;
    probe->view._num_lost_particles = 0;
}

GPUFUN
void xst_set_backwards(XstProbe* probe, int backwards) {
    uint64_t const flag = (uint64_t) 1 << XS_FLAG_BACKTRACK;
    probe->view.track_flags = (probe->view.track_flags & ~flag) | (backwards ? flag : 0);
}

#define XST_AND_EQUAL(NAME) && a->NAME == b->NAME

// Whether every element treats the two alike. The turn counts for a cavity's phase.
GPUFUN
int xst_are_equal(XstState const* a, XstState const* b) {
    return a->at_turn == b->at_turn XT_LP_SCALAR_NUM_FIELDS(XST_AND_EQUAL);
}

#endif
