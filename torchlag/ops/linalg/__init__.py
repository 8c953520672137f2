"""Sparse matrices of small blocks, and the loops that invert them."""
