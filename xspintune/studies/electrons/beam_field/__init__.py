"""The field that spins follow in a damped beam, and the formula's integrals over that beam."""
