"""Tools for compiled kernels. Nothing else touches Numba's internals."""
