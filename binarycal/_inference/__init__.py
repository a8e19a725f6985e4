"""Inference: the L2 objective, its minimiser and the posterior. Pure JAX, on the unit cube."""
