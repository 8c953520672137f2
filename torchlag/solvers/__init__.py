"""Solvers. They work on host arrays in the measure's frame, and see it as an ``Integrator``."""
