"""The hot loops. Only this package imports numba and pykeops."""
