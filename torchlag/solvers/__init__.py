"""Solvers. They work in the measure's frame, and see it through an integrator."""
