"""Checking a user's algorithm before it runs, and explaining its mistakes."""
