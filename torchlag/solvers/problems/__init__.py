"""The problems that the engine on tensors solves, and the terms that they add."""
