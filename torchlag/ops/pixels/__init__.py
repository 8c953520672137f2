"""Cells on points and on grids of pixels: their labels, soft images and cross-entropy."""
