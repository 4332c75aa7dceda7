"""The spin field of a line: options, the computation and its result."""
