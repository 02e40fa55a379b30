"""Policies in NumPy, and their files."""
