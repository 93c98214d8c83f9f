"""Input checks, log-space sums, and what lets NumPy or JAX run a formula. No channel is known."""
