"""Latent models: kernels, likelihoods, the Newton solver and tuning. Pure JAX."""
