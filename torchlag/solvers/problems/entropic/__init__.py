"""The path on samples, along which ε falls. Its items step together, in tensors on one device.

A number that each item has once is a NumPy array on the host, where the decisions are taken. What
each cell has is a tensor, and stays with the samples.
"""
