"""A function of arrays and its derivatives, as JAX and PyTorch take them. Neither is a dependency."""
