"""The eigenproblem M(φ)Ψ(φ) = λΨ(φ + μ). It sees arrays and tunes only, never xtrack."""
