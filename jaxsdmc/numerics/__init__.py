"""Tuned kernels and JAX plumbing. Nothing here knows about finance."""
