"""Runs at rest on the host: starting them, extending their budget, saving and loading them."""
