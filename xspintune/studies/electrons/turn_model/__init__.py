"""A radiating ring reduced to polynomials over its beam: the turn, and the photons' kicks."""
