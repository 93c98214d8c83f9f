"""What users run: `simulate`, `sweep` and `monte_carlo`; their grids; the choice of kernels."""
