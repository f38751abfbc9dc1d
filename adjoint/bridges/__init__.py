"""A plant as a function of arrays, for SciPy, JAX and PyTorch. The last two are no dependencies."""
