"""One-turn spin maps on a torus, tracked or fitted."""
