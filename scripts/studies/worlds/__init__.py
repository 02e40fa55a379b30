"""Worlds drawn at random: each seed gives a new kind of log, with an exact truth."""
