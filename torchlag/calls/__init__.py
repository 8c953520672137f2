"""The way from a public call's arguments to the solve, and back."""
