"""The solve as differentiable PyTorch operators."""
