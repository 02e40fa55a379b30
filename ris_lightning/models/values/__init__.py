"""Models of what follows a step, under the target policy."""
