"""The fit of an anisotropic power diagram to moments, on samples."""
