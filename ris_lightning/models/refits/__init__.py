"""Fits to a sample of a large log, carried on to all of its rows by sums that merge."""
