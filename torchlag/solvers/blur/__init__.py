"""The path on samples, along which ε falls."""
