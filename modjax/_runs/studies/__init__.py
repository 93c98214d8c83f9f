"""What users run: `simulate` and `sweep`, their grids and settings, and the choice of kernels."""
