"""Numerical tools that know nothing of xtrack: Fourier series on a torus, rotations, resonances."""
