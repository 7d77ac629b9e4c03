"""The process that abcjax runs in: JAX's internals, cores, memory, signals and warnings."""
