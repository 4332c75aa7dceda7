"""Writing files whole or not at all: saved results, tables and compiled kernels."""
