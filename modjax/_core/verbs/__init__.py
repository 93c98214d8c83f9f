"""The public functions. Each has its docstring, its checks, and one call of the mathematics."""
