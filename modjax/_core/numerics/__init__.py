"""Types, input checks, log-space sums, polynomials and random numbers. No channel is known here."""
