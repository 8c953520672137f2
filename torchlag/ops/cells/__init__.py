"""Laguerre cells: clipped exactly, or found at points and on grids."""
