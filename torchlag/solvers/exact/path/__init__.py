"""The path on exact cells, along which the barrier's weight falls."""
