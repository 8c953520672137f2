"""Solves with the Hessian."""
