"""Closed-form fits. Each behavior fit ends in one log-probability a step."""
