"""Matrix storage, compiled kernels, linear solves and norms."""
