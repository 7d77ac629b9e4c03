"""Compiled programs, and their caches in memory and on disk."""
