"""A log in batches: models from a sample, refitted to all rows, and estimates from merged sums."""
