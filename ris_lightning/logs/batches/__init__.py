"""A log that is too large to hold, as a sample of its episodes and as batches of them all."""
