"""Checks. Each is given what it reads. None changes anything, or sees the truth."""
