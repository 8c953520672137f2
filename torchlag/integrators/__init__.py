"""Measures as solvers see them: integrals over cells, on the host."""
