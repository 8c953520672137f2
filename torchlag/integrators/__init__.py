"""Measures as solvers see them: integrals over cells."""
