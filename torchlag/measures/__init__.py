"""Measures: the modules that users build, and the integrators that cut them into cells."""
