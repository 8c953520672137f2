"""Tables of grains."""
