"""The cells of quadratic functions on samples, in torch on any device."""
