"""Following the central path on exact cells, along which the barrier's weight μ falls."""
