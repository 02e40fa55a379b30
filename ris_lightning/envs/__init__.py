"""Environments, their rollouts, and their true values."""
