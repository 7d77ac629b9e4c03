"""Artificial bee colony optimizers on JAX."""
