"""Models of what follows a step: q and v, under the target policy."""
