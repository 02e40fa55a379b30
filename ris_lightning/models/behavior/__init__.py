"""Closed-form models of the behavior policy."""
