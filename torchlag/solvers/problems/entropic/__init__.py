"""Projections, fits and transport on samples: the entropic dual, along a path on which ε falls."""
