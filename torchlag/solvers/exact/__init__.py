"""The compiled interior-point solve on the exact cells of a domain."""
